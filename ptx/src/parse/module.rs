//! Directives, kernels and blocks.

use nom::Parser;
use nom::bytes::complete::take_while;
use nom::combinator::{cut, opt};
use nom::multi::{separated_list0, separated_list1};
use nom::sequence::{delimited, preceded};

use super::instruction;
use crate::syntax::{
    Parsed, consumed, diagnose, end, expected, fault, integer, keyword, limit_nesting, name,
    quoted, skip_blank, symbol,
};
use crate::{Diagnostic, Kernel, Keyword, Module, Source, Space, Statement, Type, Variable};

/// Parses a PTX file whose functions are all kernels.
pub fn module(source: &Source) -> Result<Module, Diagnostic> {
    directives(source.text()).map(|(_, module)| module).map_err(|error| diagnose(source, error))
}

fn directives(mut input: &str) -> Parsed<'_, Module> {
    let mut module = Module::default();
    while end(input).is_err() {
        let (rest, word) = directive(input)?;
        input = match word {
            "version" => take_while(|c: char| c.is_ascii_digit() || c == '.')(skip_blank(rest))?.0,
            "target" => {
                let (rest, targets) = separated_list1(symbol(","), name).parse(rest)?;
                module.target = targets[0].into();
                rest
            }
            "address_size" => keyword("64")(rest)?.0,
            "file" => (count, quoted).parse(rest)?.0,
            "visible" => rest,
            "entry" => {
                let (rest, kernel) = kernel(rest)?;
                module.kernels.push(kernel);
                rest
            }
            _ => return Err(fault(word, format!("`.{word}` is not supported here"))),
        };
    }
    Ok((input, module))
}

fn directive(input: &str) -> Parsed<'_, &str> {
    preceded(symbol("."), name).parse(input).map_err(|_| expected(input, "a directive"))
}

fn count(input: &str) -> Parsed<'_, u32> {
    let (rest, value) = integer(input)?;
    let value =
        u32::try_from(value).map_err(|_| fault(consumed(input, rest), "this is out of range"))?;
    Ok((rest, value))
}

/// A type with its dot, as in a declaration.
pub fn data_type(input: &str) -> Parsed<'_, Type> {
    let (rest, word) = directive(input).map_err(|_| expected(input, "a type, such as `.s32`"))?;
    let ty = Type::from_word(word)
        .ok_or_else(|| fault(word, format!("`.{word}` is not an integer or predicate type")))?;
    Ok((rest, ty))
}

fn variable(space: Space, input: &str) -> Parsed<'_, Variable> {
    let alignment = opt(preceded(keyword(".align"), count));
    let elements = opt(delimited(symbol("["), cut(count), cut(symbol("]"))));
    let (rest, (alignment, ty, name, elements)) =
        (alignment, data_type, name, elements).parse(input)?;
    let alignment = alignment.unwrap_or(ty.bytes());
    if !alignment.is_power_of_two() {
        return Err(fault(consumed(input, rest), "the alignment must be a power of two"));
    }
    Ok((
        rest,
        Variable { space, ty, name: name.into(), alignment, elements: elements.unwrap_or(1) },
    ))
}

fn kernel(input: &str) -> Parsed<'_, Kernel> {
    let parameter = preceded(keyword(".param"), cut(|input| variable(Space::Param, input)));
    let parameters = delimited(symbol("("), separated_list0(symbol(","), parameter), symbol(")"));
    let (mut input, (name, parameters)) = (name, parameters).parse(input)?;
    let mut kernel = Kernel { name: name.into(), parameters, ..Kernel::default() };
    while let Ok((rest, word)) = directive(input) {
        let (rest, value) = count(rest)?;
        match word {
            "maxntid" => kernel.max_threads = Some(value),
            "reqnctapercluster" => kernel.cluster_size = Some(value),
            _ => return Err(fault(word, format!("`.{word}` is not supported on a kernel"))),
        }
        input = rest;
    }
    let (rest, body) = block(input, 0)?;
    Ok((rest, Kernel { body, ..kernel }))
}

fn block(input: &str, depth: usize) -> Parsed<'_, Vec<Statement>> {
    limit_nesting(input, depth)?;
    let (mut input, _) = symbol("{")(input)?;
    let mut body = Vec::new();
    loop {
        input = skip_blank(input);
        input = match input.as_bytes().first() {
            Some(b'}') => return Ok((&input[1..], body)),
            Some(b'{') => {
                let (rest, inner) = block(input, depth + 1)?;
                body.push(Statement::Block(inner));
                rest
            }
            Some(b'.') => declaration(input, &mut body)?.0,
            _ => {
                let label = (name, symbol(":")).map(|(label, _)| Statement::Label(label.into()));
                let code = (instruction, symbol(";")).map(|(code, _)| Statement::Instruction(code));
                let signal = delimited(keyword("pmevent.mask"), count, symbol(";"));
                let (rest, statement) =
                    label.or(signal.map(Statement::Signal)).or(code).parse(input)?;
                body.push(statement);
                rest
            }
        };
    }
}

fn declaration<'a>(input: &'a str, body: &mut Vec<Statement>) -> Parsed<'a, ()> {
    let (input, word) = directive(input)?;
    let input = match word {
        "loc" => {
            let (rest, (file, line, _column)) = (count, count, count).parse(input)?;
            body.push(Statement::Position { file, line });
            return Ok((rest, ()));
        }
        "pragma" => quoted(input)?.0,
        "reg" => {
            let register = (name, opt(delimited(symbol("<"), cut(count), cut(symbol(">")))));
            let (rest, (ty, names)) =
                (data_type, separated_list1(symbol(","), register)).parse(input)?;
            body.extend(names.into_iter().map(|(name, count)| Statement::Registers {
                ty,
                name: name.into(),
                count,
            }));
            rest
        }
        "shared" => {
            let (rest, variable) = variable(Space::Shared, input)?;
            body.push(Statement::Variable(variable));
            rest
        }
        _ => return Err(fault(word, format!("`.{word}` is not supported in a kernel"))),
    };
    symbol(";").map(|_| ()).parse(input)
}

#[cfg(test)]
mod tests {
    use super::*;

    const KERNEL: &str = ".version 7.8 .target sm_90 .address_size 64 .file 1 \"a\"
        .visible .entry k(.param .u64 out, .param .u32 n) .maxntid 256 {
            .reg .b32 %r<3>, spare;
            .shared .align 8 .b8 tile[64];
        again: // a loop
            { .loc 1 7 0
              @p bra again; }
            ret;
        }";

    #[test]
    fn a_kernel_is_read_with_its_declarations_and_blocks() {
        let module = module(&Source::new("t", KERNEL)).unwrap();
        let [kernel] = &module.kernels[..] else { panic!("one kernel") };
        assert_eq!(
            (module.target.as_str(), kernel.parameters.len(), kernel.max_threads),
            ("sm_90", 2, Some(256))
        );
        assert_eq!(
            kernel.body[0],
            Statement::Registers { ty: Type::B32, name: "%r".into(), count: Some(3) }
        );
        assert!(matches!(&kernel.body[2], Statement::Variable(tile) if tile.bytes() == 64));
        assert!(
            matches!(&kernel.body[4], Statement::Block(inner) if inner[0] == Statement::Position { file: 1, line: 7 })
        );
    }

    #[test]
    fn a_truncated_kernel_is_an_error() {
        for length in KERNEL.find(".entry").unwrap() + 1..KERNEL.len() {
            assert!(module(&Source::new("t", &KERNEL[..length])).is_err(), "{length}");
        }
    }

    #[test]
    fn deep_blocks_are_refused() {
        let error =
            module(&Source::new("t", format!(".entry k() {}", "{".repeat(100_000)))).unwrap_err();
        assert_eq!(error.message(), "nested deeper than the limit of 64");
    }
}
