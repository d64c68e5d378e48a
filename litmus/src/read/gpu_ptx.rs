//! GPU_PTX, in the spellings of Poetzl's thesis, of Alglave et al. (ASPLOS 2015) and of herdtools.

use nom::Parser;
use nom::combinator::{cut, opt};
use nom::multi::separated_list1;
use nom::sequence::{preceded, terminated};
use warplab_ptx::parse::{data_type, instruction};
use warplab_ptx::syntax::{Parsed, consumed, end, fault, integer, keyword, name, symbol};
use warplab_ptx::{Keyword, Source, Space, suggest};

use super::assemble::Draft;
use super::claim::{self, thread_prefix};
use super::table::{self, Cell};
use super::{MAX_STEPS, MAX_THREADS, Title, scope_tree};
use crate::{Action, Initial, Register, ScopeTree, Step, Test, Thread};

pub(super) fn test<'a>(source: &'a Source, title: Title, input: &'a str) -> Parsed<'a, Test> {
    let mut draft = Draft::new();
    let (input, last_thread) = initial_state(&mut draft, input)?;
    let (input, (layout, _)) = table::header(input, |input| Ok((input, ())))?;
    if draft.threads.len() > layout.threads {
        return Err(fault(last_thread, "the test has no such thread"));
    }
    draft.threads.resize_with(layout.threads, Thread::default);
    let (input, columns) = table::columns(source, layout, follows_the_code, input)?;
    for (index, column) in columns.iter().enumerate() {
        draft.step_texts.push(Vec::new());
        column.iter().try_for_each(|cell| add_cell(&mut draft, index, cell).map(|_| ()))?;
    }
    let (input, scopes) = match tree_keyword(input) {
        Ok((input, _)) => scope_tree::scope_tree(layout.threads, input)?,
        Err(_) if scope_tree::starts_here(input) => scope_tree::scope_tree(layout.threads, input)?,
        Err(_) => (input, ScopeTree::inter_cta(layout.threads)),
    };
    let (input, ()) = memory_map(&mut draft, input)?;
    draft.finish(title, scopes, input)
}

fn tree_keyword(input: &str) -> Parsed<'_, &str> {
    terminated(
        keyword("scopeTree").or(keyword("ScopeTree")).or(keyword("scopes")),
        opt(symbol(":")),
    )
    .parse(input)
}

fn follows_the_code(row: &str) -> bool {
    let is_memory_map = || {
        (name, symbol(":"), name)
            .parse(row)
            .is_ok_and(|(_, (_, _, word))| Space::from_word(word).is_some())
    };
    let is_bare_condition = || {
        row.starts_with(|c: char| c.is_ascii_digit() || c == '(')
            || (name, symbol("=")).parse(row).is_ok()
    };
    tree_keyword(row).is_ok() || claim::starts_here(row) || is_memory_map() || is_bare_condition()
}

/// Declarations, with or without braces. Returns the text that names the highest thread.
fn initial_state<'a>(draft: &mut Draft<'a>, input: &'a str) -> Parsed<'a, &'a str> {
    let (mut input, brace) = opt(symbol("{")).parse(input)?;
    let mut last_thread = input;
    loop {
        let after = if let Ok((rest, (thread, _))) = (thread_prefix, keyword(".reg")).parse(input) {
            if thread >= MAX_THREADS {
                return Err(fault(
                    consumed(input, rest),
                    format!("a test has at most {MAX_THREADS} threads"),
                ));
            }
            if thread >= draft.threads.len() {
                draft.threads.resize_with(thread + 1, Thread::default);
                last_thread = consumed(input, rest);
            }
            registers(draft, thread, rest)?.0
        } else if let Ok((rest, (location, _))) = (name, symbol("=")).parse(input) {
            let (rest, value) = integer(rest)?;
            draft.set_initial(location, value)?;
            rest
        } else if let Ok((rest, _)) = (integer, symbol(":")).parse(input) {
            return Err(fault(
                consumed(input, rest),
                "a register is declared like this: `0:.reg .s32 r0 = 1;`",
            ));
        } else {
            break;
        };
        input = if symbol("}")(after).is_ok() { after } else { symbol(";")(after)?.0 };
    }
    if brace.is_some() {
        input = terminated(symbol("}"), opt(symbol(";"))).parse(input)?.0;
    }
    Ok((input, last_thread))
}

/// What follows `0:.reg`.
fn registers<'a>(draft: &mut Draft<'a>, thread: usize, input: &'a str) -> Parsed<'a, ()> {
    let initial = preceded(symbol("="), cut(name.map(Err).or(integer.map(Ok))));
    let (rest, (ty, declared)) =
        (data_type, separated_list1(symbol(","), (name, opt(initial)))).parse(input)?;
    for (register, initial) in declared {
        let initial = match initial.unwrap_or(Ok(0)) {
            Ok(value) if ty.fits(value) => Initial::Value(ty.wrap(value)),
            Ok(value) => return Err(fault(register, format!("{value} does not fit in `.{ty}`"))),
            Err(location) if ty.bits() == 64 => {
                draft.declare_location(location)?;
                Initial::AddressOf(location.into())
            }
            Err(_) => {
                return Err(fault(register, "a register that holds an address must have 64 bits"));
            }
        };
        let thread = &mut draft.threads[thread];
        if thread.register(register).is_some() {
            return Err(fault(register, format!("`{register}` is declared twice")));
        }
        if thread.registers.len() == MAX_STEPS {
            return Err(fault(register, format!("a thread has at most {MAX_STEPS} registers")));
        }
        thread.registers.push(Register { name: register.into(), ty, initial });
    }
    Ok((rest, ()))
}

/// A label, an instruction, or a label and an instruction.
fn add_cell<'a>(draft: &mut Draft<'a>, thread: usize, cell: &Cell<'a>) -> Parsed<'a, ()> {
    let mut add = |action: Action, text: &'a str| {
        draft.threads[thread].code.push(Step { action, line: cell.line });
        draft.step_texts[thread].push(text);
    };
    let (input, label) = opt(terminated(name, symbol(":"))).parse(cell.text)?;
    if let Some(label) = label {
        add(Action::Label(label.into()), label);
    }
    if end(input).is_err() {
        let (rest, code) = instruction(input)?;
        end(rest)?;
        add(Action::Ptx(code), consumed(input, rest));
    }
    Ok((input, ()))
}

fn memory_map<'a>(draft: &mut Draft<'a>, mut input: &'a str) -> Parsed<'a, ()> {
    while let Ok((rest, (location, _, word))) = (name, symbol(":"), name).parse(input) {
        match Space::from_word(word) {
            Some(space @ (Space::Global | Space::Shared)) => draft.set_space(location, space)?,
            None if thread_prefix(input).is_ok() => break,
            _ => {
                let hint = suggest(word, ["global", "shared"]);
                return Err(fault(
                    word,
                    format!("a location is in `global` or `shared` memory{hint}"),
                ));
            }
        }
        input = opt(symbol(",").or(symbol(";"))).parse(rest)?.0;
    }
    Ok((input, ()))
}
