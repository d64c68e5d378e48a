//! The index of a file's top-level statements.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Cursor, Parsed, Problem, Token, Types};

/// In the order in which definitions of one name win.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Linkage {
    Declared,
    /// May be defined many times: inline, weak and common.
    Weak,
    Strong,
    /// `static`.
    Internal,
}

pub enum Definition<'a> {
    Variable {
        thread_local: bool,
        shared: bool,
        constant: bool,
    },
    /// The statements of the body, if there is one.
    Function {
        body: Vec<&'a str>,
        kernel: bool,
    },
    Alias,
}

pub struct Symbol<'a> {
    pub name: &'a str,
    pub linkage: Linkage,
    pub definition: Definition<'a>,
    /// At a variable's or alias's type, or a function's parameters.
    pub rest: Cursor<'a>,
    /// The whole first line.
    pub statement: &'a str,
}

pub struct Module<'a> {
    pub types: Types<'a>,
    pub symbols: Vec<Symbol<'a>>,
    /// The text after `!N = `, by `N`.
    pub metadata: FxHashMap<u32, &'a str>,
    /// Whether it has debug information.
    pub described: bool,
    pub triple: &'a str,
    /// The functions that `nvvm.annotations` marks as kernels.
    pub kernels: FxHashSet<&'a str>,
}

fn linkage_of(word: &str) -> Option<Linkage> {
    match word {
        "private" | "internal" | "appending" => Some(Linkage::Internal),
        "external" | "extern_weak" => Some(Linkage::Declared),
        "weak" | "weak_odr" | "linkonce" | "linkonce_odr" | "common" | "available_externally" => {
            Some(Linkage::Weak)
        }
        _ => None,
    }
}

impl<'a> Module<'a> {
    pub fn is_for_device(&self) -> bool {
        self.triple.starts_with("nvptx")
    }

    pub fn index(text: &'a str) -> Parsed<'a, Module<'a>> {
        let mut module = Module {
            types: Types::new(),
            symbols: Vec::new(),
            metadata: FxHashMap::default(),
            described: false,
            triple: "",
            kernels: FxHashSet::default(),
        };
        let mut lines = text.lines().map(str::trim_ascii).filter(|line| !line.is_empty());
        while let Some(line) = lines.next() {
            let mut cursor = Cursor::new(line);
            let start = cursor;
            match cursor.advance() {
                Token::Metadata("llvm.dbg.cu") => module.described = true,
                Token::Metadata(name) => module.add_metadata(name, line),
                Token::Local(name) => {
                    cursor.expect('=')?;
                    cursor.expect_word("type")?;
                    module.types.define(name, cursor);
                }
                Token::Global(name) => module.symbols.push(variable(name, cursor, line)?),
                Token::Word("declare") => module.symbols.push(function(cursor, line, None)?),
                Token::Word("define") => {
                    let body = body(text, line, &mut lines)?;
                    module.symbols.push(function(cursor, line, Some(body))?);
                }
                Token::Word("target") => match (cursor.word()?, cursor.eat('='), cursor.peek()) {
                    ("datalayout", _, Token::Text(layout)) => module.types.set_layout(layout),
                    ("triple", _, Token::Text(triple)) => module.triple = triple,
                    _ => return cursor.expected("a quoted data layout or triple"),
                },
                Token::Word("source_filename" | "attributes" | "module" | "uselistorder")
                | Token::Mark('^')
                | Token::End => {}
                Token::Word(comdat) if comdat.starts_with('$') => {}
                _ => return start.expected("LLVM IR, as `clang -S -emit-llvm` writes it"),
            }
        }
        Ok(module)
    }

    fn add_metadata(&mut self, name: &str, line: &'a str) {
        let (Ok(number), Some((_, node))) = (name.parse(), line.split_once('=')) else { return };
        let node = node.trim_ascii_start();
        self.metadata.insert(number, node);
        if node.starts_with("!{")
            && node.contains("!\"kernel\"")
            && let Some(at) = node.find('@')
            && let Token::Global(kernel) = Cursor::new(&node[at..]).peek()
        {
            self.kernels.insert(kernel);
        }
    }
}

fn variable<'a>(name: &'a str, mut rest: Cursor<'a>, statement: &'a str) -> Parsed<'a, Symbol<'a>> {
    rest.expect('=')?;
    let (mut linkage, mut thread_local, mut shared) = (Linkage::Strong, false, false);
    let definition = loop {
        match rest.peek() {
            Token::Word(word @ ("global" | "constant")) => {
                break Definition::Variable { thread_local, shared, constant: word == "constant" };
            }
            Token::Word("alias") => break Definition::Alias,
            Token::Word("ifunc") => {
                linkage = Linkage::Declared;
                break Definition::Function { body: Vec::new(), kernel: false };
            }
            Token::Word("thread_local") => thread_local = true,
            Token::Word("addrspace") => shared = statement.contains("addrspace(3) global"),
            Token::Word(word) => linkage = linkage_of(word).unwrap_or(linkage),
            Token::End => return rest.expected("`global` or `constant`"),
            _ => {}
        }
        rest.skip();
    };
    rest.advance();
    Ok(Symbol { name, linkage, definition, rest, statement })
}

fn function<'a>(
    mut rest: Cursor<'a>,
    statement: &'a str,
    body: Option<Vec<&'a str>>,
) -> Parsed<'a, Symbol<'a>> {
    let mut linkage = if body.is_some() { Linkage::Strong } else { Linkage::Declared };
    let mut kernel = false;
    let name = loop {
        match rest.advance() {
            Token::Global(name) => break name,
            Token::Word("ptx_kernel") => kernel = true,
            Token::Word(word) if body.is_some() => linkage = linkage_of(word).unwrap_or(linkage),
            Token::End => return rest.expected("a function's `@` name"),
            _ => {}
        }
    };
    let definition = Definition::Function { body: body.unwrap_or_default(), kernel };
    Ok(Symbol { name, linkage, definition, rest, statement })
}

/// The statements up to the closing brace. A `switch`, `invoke` or `landingpad` spans lines.
fn body<'a>(
    text: &'a str,
    header: &'a str,
    lines: &mut impl Iterator<Item = &'a str>,
) -> Parsed<'a, Vec<&'a str>> {
    let offset = |part: &str| part.as_ptr().addr() - text.as_ptr().addr();
    let mut statements: Vec<&str> = Vec::new();
    let mut in_switch = false;
    for line in lines.filter(|line| !line.starts_with(';')) {
        let mut cursor = Cursor::new(line);
        let first = cursor.advance();
        let clause = matches!(first, Token::Word("to" | "cleanup" | "catch" | "filter"))
            && cursor.peek() != Token::Mark(':');
        match statements.last_mut() {
            _ if first == Token::Mark('}') => return Ok(statements),
            Some(last) if in_switch || clause => {
                *last = &text[offset(last)..offset(line) + line.len()];
                in_switch &= first != Token::Mark(']');
            }
            _ => {
                in_switch = first == Token::Word("switch") && line.ends_with('[');
                statements.push(line);
            }
        }
    }
    Err(Problem { at: header, message: "this function has no closing `}`".to_owned() })
}
