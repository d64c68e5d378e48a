//! Directives, kernels and blocks.

use nom::Parser;
use nom::bytes::complete::take_while;
use nom::combinator::{cut, opt};
use nom::multi::{many0, separated_list0, separated_list1};
use nom::sequence::{delimited, preceded};

use super::emitted::emitted;
use super::instruction;
use super::variable::{storage_type, variable};
use crate::syntax::{
    Parsed, consumed, diagnose, end, expected, fault, integer, keyword, limit_nesting, name,
    quoted, skip_blank, symbol,
};
use crate::{Diagnostic, Kernel, Keyword, Module, Source, Space, Statement, Type, Variable};

/// Parses a PTX file whose functions are all kernels, and whose instructions are all core ones.
pub fn module(source: &Source) -> Result<Module, Diagnostic> {
    let parsed = directives(None, source.text());
    parsed.map(|(_, module)| module).map_err(|error| diagnose(source, error))
}

/// Parses a PTX file as a compiler writes it. Its instructions are [`Statement::Emitted`].
pub fn compiled(source: &Source) -> Result<Module, Diagnostic> {
    let parsed = directives(Some(source), source.text());
    parsed.map(|(_, module)| module).map_err(|error| diagnose(source, error))
}

/// The file, if it may hold all that a compiler emits.
type Compiled<'s> = Option<&'s Source>;

fn directives<'a>(compiled: Compiled, mut input: &'a str) -> Parsed<'a, Module> {
    let (mut module, mut follows_extern) = (Module::default(), false);
    while end(input).is_err() {
        let (rest, word) = directive(input)?;
        let is_extern = std::mem::replace(&mut follows_extern, word == "extern");
        let unsupported = || fault(word, format!("`.{word}` is not supported here"));
        input = match word {
            "version" => take_while(|c: char| c.is_ascii_digit() || c == '.')(skip_blank(rest))?.0,
            "target" => {
                let (rest, targets) = separated_list1(symbol(","), name).parse(rest)?;
                module.target = targets[0].into();
                rest
            }
            "address_size" => keyword("64")(rest)?.0,
            "file" => {
                let stamps = many0(preceded(symbol(","), integer));
                let (rest, (number, path, _)) = (count, quoted, stamps).parse(rest)?;
                module.files.push((number, path.to_owned()));
                rest
            }
            "visible" => rest,
            "entry" => {
                let (rest, kernel) = kernel(compiled, rest)?;
                module.kernels.extend(kernel);
                rest
            }
            _ if compiled.is_none() => return Err(unsupported()),
            "extern" | "weak" | "common" => rest,
            "func" => {
                let (rest, function) = kernel(compiled, rest)?;
                module.functions.extend(function);
                rest
            }
            "section" => past("}", rest)?.0,
            "pragma" | "alias" => past(";", rest)?.0,
            _ => {
                let space = Space::from_word(word).ok_or_else(unsupported)?;
                let (rest, variable) = variable(space, rest)?;
                module.variables.push(Variable { is_extern, ..variable });
                symbol(";")(rest)?.0
            }
        };
    }
    Ok((input, module))
}

fn past<'a>(closing: &'static str, input: &'a str) -> Parsed<'a, &'a str> {
    symbol(closing)(&input[input.find(closing).unwrap_or(input.len())..])
}

pub(super) fn directive(input: &str) -> Parsed<'_, &str> {
    preceded(symbol("."), name).parse(input).map_err(|_| expected(input, "a directive"))
}

pub(super) fn count(input: &str) -> Parsed<'_, u32> {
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

fn parameters(input: &str) -> Parsed<'_, Vec<Variable>> {
    let parameter = preceded(keyword(".param"), cut(|input| variable(Space::Param, input)));
    let list = delimited(symbol("("), separated_list0(symbol(","), parameter), cut(symbol(")")));
    opt(list).map(Option::unwrap_or_default).parse(input)
}

/// `None` for a declaration without a body.
fn kernel<'a>(compiled: Compiled, input: &'a str) -> Parsed<'a, Option<Kernel>> {
    let (mut input, (results, name, parameters)) = (parameters, name, parameters).parse(input)?;
    let mut kernel = Kernel { name: name.into(), parameters, results, ..Kernel::default() };
    while let Ok((rest, word)) = directive(input) {
        let (rest, values) = separated_list0(symbol(","), count).parse(rest)?;
        let product = Some(values.into_iter().fold(1, u32::saturating_mul));
        input = rest;
        match word {
            "maxntid" => kernel.max_threads = product,
            "reqnctapercluster" => kernel.cluster_size = product,
            "pragma" if compiled.is_some() => input = past(";", rest)?.0,
            _ if compiled.is_some() => {}
            _ => return Err(fault(word, format!("`.{word}` is not supported on a kernel"))),
        }
    }
    if let (Some(_), Ok((rest, _))) = (compiled, symbol(";")(input)) {
        return Ok((rest, None));
    }
    let (rest, body) = block(compiled, input, 0)?;
    Ok((rest, Some(Kernel { body, ..kernel })))
}

fn block<'a>(compiled: Compiled, input: &'a str, depth: usize) -> Parsed<'a, Vec<Statement>> {
    limit_nesting(input, depth)?;
    let (mut input, _) = symbol("{")(input)?;
    let mut body = Vec::new();
    loop {
        input = skip_blank(input);
        input = match input.as_bytes().first() {
            Some(b'}') => return Ok((&input[1..], body)),
            Some(b'{') => {
                let (rest, inner) = block(compiled, input, depth + 1)?;
                body.push(Statement::Block(inner));
                rest
            }
            Some(b'.') => declaration(compiled, input, &mut body)?.0,
            _ => {
                let label = (name, symbol(":")).map(|(label, _)| Statement::Label(label.into()));
                let code = |input| match compiled {
                    Some(source) => {
                        emitted(source, input).map(|(rest, code)| (rest, Statement::Emitted(code)))
                    }
                    None => (instruction, symbol(";"))
                        .map(|(code, _)| Statement::Instruction(code))
                        .parse(input),
                };
                let signal = delimited(keyword("pmevent.mask"), count, symbol(";"));
                let (rest, statement) =
                    label.or(signal.map(Statement::Signal)).or(code).parse(input)?;
                body.push(statement);
                rest
            }
        };
    }
}

fn declaration<'a>(
    compiled: Compiled,
    input: &'a str,
    body: &mut Vec<Statement>,
) -> Parsed<'a, ()> {
    let (input, word) = directive(input)?;
    let input = match word {
        "loc" => {
            let function = (symbol(","), keyword("function_name"), name, opt((symbol("+"), count)));
            let caller =
                preceded((function, symbol(","), keyword("inlined_at")), (count, count, count));
            let (rest, (file, line, column, inlined_at)) =
                (count, count, count, opt(caller.map(Into::into))).parse(input)?;
            body.push(Statement::Position { file, line, column, inlined_at });
            return Ok((rest, ()));
        }
        "pragma" => quoted(input)?.0,
        "reg" => {
            let register = (name, opt(delimited(symbol("<"), cut(count), cut(symbol(">")))));
            let (rest, ((ty, _), names)) =
                (storage_type, separated_list1(symbol(","), register)).parse(input)?;
            body.extend(names.into_iter().map(|(name, count)| Statement::Registers {
                ty,
                name: name.into(),
                count,
            }));
            rest
        }
        "callprototype" | "calltargets" | "branchtargets" if compiled.is_some() => {
            return past(";", input).map(|(rest, _)| (rest, ()));
        }
        _ => match Space::from_word(word)
            .filter(|&space| space == Space::Shared || compiled.is_some())
        {
            Some(space) => {
                let (rest, variable) = variable(space, input)?;
                body.push(Statement::Variable(variable));
                rest
            }
            None => return Err(fault(word, format!("`.{word}` is not supported in a kernel"))),
        },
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
            matches!(&kernel.body[4], Statement::Block(inner) if inner[0] == Statement::Position { file: 1, line: 7, column: 0, inlined_at: None })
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
