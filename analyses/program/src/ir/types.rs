//! IR types and their layout in memory.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{Cursor, Parsed, Token};

/// Sizes stay below this, so that sums of offsets cannot overflow.
const MAX_BYTES: u64 = 1 << 48;
const MAX_STRUCT_DEPTH: usize = 100;

#[derive(Clone, Debug)]
pub enum Type {
    /// Also labels, metadata and functions.
    Void,
    Int(u32),
    Float(u32),
    Pointer,
    Array(u64, Rc<Type>),
    Vector(u64, Rc<Type>),
    Struct(Rc<Layout>),
}

#[derive(Debug, Default)]
pub struct Layout {
    /// With their offsets.
    pub fields: Vec<(u64, Type)>,
    bytes: u64,
    alignment: u64,
}

/// A module's data layout and named types.
#[derive(Default)]
pub struct Types<'a> {
    pub pointer_bits: u32,
    /// In bytes, by the data layout's key, such as `i64`.
    alignments: FxHashMap<&'a str, u64>,
    definitions: FxHashMap<&'a str, Cursor<'a>>,
    resolved: RefCell<FxHashMap<&'a str, Type>>,
    resolving: RefCell<Vec<&'a str>>,
}

fn float_bits(word: &str) -> Option<u32> {
    match word {
        "half" | "bfloat" => Some(16),
        "float" => Some(32),
        "double" => Some(64),
        "x86_fp80" => Some(80),
        "fp128" | "ppc_fp128" => Some(128),
        _ => None,
    }
}

fn primitive(word: &str) -> Option<Type> {
    match word {
        "ptr" => Some(Type::Pointer),
        "void" | "label" | "metadata" | "token" | "opaque" | "..." => Some(Type::Void),
        "x86_mmx" => Some(Type::Float(64)),
        _ => float_bits(word).map(Type::Float).or_else(|| {
            let bits = word.strip_prefix('i')?.parse().ok()?;
            (1..1 << 24).contains(&bits).then_some(Type::Int(bits))
        }),
    }
}

impl<'a> Types<'a> {
    pub fn new() -> Types<'a> {
        let mut types = Types { pointer_bits: 64, ..Types::default() };
        types.set_layout("i64:64");
        types
    }

    pub fn set_layout(&mut self, layout: &'a str) {
        self.alignments = FxHashMap::from_iter([("i64", 4)]);
        for entry in layout.split('-') {
            let mut parts = entry.split(':');
            let key = parts.next().unwrap_or_default();
            match parts.next().and_then(|bits| bits.parse::<u32>().ok()) {
                Some(bits @ (16 | 32 | 64)) if key == "p" || key == "p0" => {
                    self.pointer_bits = bits;
                }
                Some(bits @ 8..=1024) => drop(self.alignments.insert(key, u64::from(bits / 8))),
                _ => {}
            }
        }
    }

    pub fn define(&mut self, name: &'a str, body: Cursor<'a>) {
        self.definitions.insert(name, body);
    }

    pub fn starts_type(token: Token) -> bool {
        match token {
            Token::Word(word) => primitive(word).is_some(),
            Token::Local(_) | Token::Mark('[' | '{' | '<') => true,
            _ => false,
        }
    }

    /// Parses a type, after any flags and attributes.
    pub fn after_flags(&self, cursor: &mut Cursor<'a>) -> Parsed<'a, Type> {
        while !Types::starts_type(cursor.peek()) && cursor.peek() != Token::End {
            cursor.skip();
        }
        self.parse(cursor)
    }

    /// A function type gives its result type.
    pub fn parse(&self, cursor: &mut Cursor<'a>) -> Parsed<'a, Type> {
        if !Types::starts_type(cursor.peek()) {
            return cursor.expected("a type");
        }
        // What a typed pointer points to is not looked at: it may be the type being defined.
        let mut base = *cursor;
        let mut pointer = false;
        cursor.skip();
        loop {
            if cursor.eat('*') {
                pointer = true;
            } else if cursor.eat_word("addrspace") || cursor.peek() == Token::Mark('(') {
                cursor.skip();
            } else if pointer {
                return Ok(Type::Pointer);
            } else {
                return base.nested(|base| self.base(base));
            }
        }
    }

    fn base(&self, cursor: &mut Cursor<'a>) -> Parsed<'a, Type> {
        let start = *cursor;
        let parsed = match cursor.advance() {
            Token::Word(word) => primitive(word).unwrap_or(Type::Void),
            Token::Local(name) => self.named(name, &start)?,
            Token::Mark('{') => self.structure(cursor, false)?,
            Token::Mark('<') if cursor.eat('{') => self.structure(cursor, true)?,
            token => {
                let length = cursor.number()?;
                cursor.expect_word("x")?;
                let element = Rc::new(self.parse(cursor)?);
                let sequence = if token == Token::Mark('[') { Type::Array } else { Type::Vector };
                sequence(length, element)
            }
        };
        if self.bytes(&parsed) >= MAX_BYTES {
            return Err(start.problem("this type is over the limit of 2^48 bytes"));
        }
        Ok(parsed)
    }

    fn named(&self, name: &'a str, at: &Cursor<'a>) -> Parsed<'a, Type> {
        if let Some(known) = self.resolved.borrow().get(name) {
            return Ok(known.clone());
        }
        let Some(mut body) = self.definitions.get(name).copied() else {
            return Err(at.problem("this type is not defined"));
        };
        if self.resolving.borrow().len() >= MAX_STRUCT_DEPTH {
            let limit = MAX_STRUCT_DEPTH;
            return Err(at.problem(format!("this type nests deeper than the limit of {limit}")));
        }
        self.resolving.borrow_mut().push(name);
        let parsed = self.parse(&mut body);
        self.resolving.borrow_mut().pop();
        parsed.inspect(|parsed| drop(self.resolved.borrow_mut().insert(name, parsed.clone())))
    }

    fn structure(&self, cursor: &mut Cursor<'a>, packed: bool) -> Parsed<'a, Type> {
        let mut layout = Layout { alignment: 1, ..Layout::default() };
        for field in cursor.list('}', |cursor| self.parse(cursor))? {
            let alignment = if packed { 1 } else { self.alignment(&field) };
            let offset = layout.bytes.next_multiple_of(alignment);
            layout.bytes = (offset + self.bytes(&field)).min(MAX_BYTES);
            layout.alignment = layout.alignment.max(alignment);
            layout.fields.push((offset, field));
        }
        layout.bytes = layout.bytes.next_multiple_of(layout.alignment);
        Ok(Type::Struct(Rc::new(layout)))
    }

    fn alignment(&self, of: &Type) -> u64 {
        let listed = |key| self.alignments.get(key).copied();
        match of {
            Type::Void => 1,
            Type::Int(65..) => listed("i128").or(listed("i64")).unwrap_or(8),
            Type::Int(33..) => listed("i64").unwrap_or(8),
            Type::Float(64) => listed("f64").unwrap_or(8),
            Type::Float(80) => listed("f80").unwrap_or(16),
            Type::Int(bits) | Type::Float(bits) => bits.div_ceil(8).next_power_of_two().into(),
            Type::Pointer => (self.pointer_bits / 8).into(),
            Type::Array(_, element) => self.alignment(element),
            Type::Vector(..) => self.bytes(of),
            Type::Struct(layout) => layout.alignment,
        }
    }

    /// The distance between array elements of this type.
    pub fn bytes(&self, of: &Type) -> u64 {
        match of {
            Type::Void => 0,
            Type::Int(bits) | Type::Float(bits) => {
                u64::from(bits.div_ceil(8)).next_multiple_of(self.alignment(of))
            }
            Type::Pointer => (self.pointer_bits / 8).into(),
            Type::Array(length, element) => length.saturating_mul(self.bytes(element)),
            Type::Vector(length, element) => {
                length.saturating_mul(self.bytes(element)).min(MAX_BYTES).next_power_of_two()
            }
            Type::Struct(layout) => layout.bytes,
        }
    }

    /// The width of a register of this type.
    pub fn bits(&self, of: &Type) -> u32 {
        match of {
            Type::Int(bits) | Type::Float(bits) => *bits,
            _ => u32::try_from(self.bytes(of) * 8).unwrap_or(u32::MAX),
        }
    }
}
