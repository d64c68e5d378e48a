//! Constants and initialisers.

use rustc_hash::FxHashMap;
use warplab_ptx::Source;

use super::Linker;
use crate::ir::{Cursor, DebugInfo, Module, Parsed, Symbol, Token, Type, unescape};
use crate::{Expr, Index, Value, truncate};

/// A module, and what its symbols are linked to.
pub struct Scope<'m, 'a> {
    pub module: &'m Module<'a>,
    pub symbols: FxHashMap<&'a str, Value>,
    pub debug: DebugInfo<'m, 'a>,
    /// A byte offset and the line ends before it.
    counted: (usize, usize),
}

const CASTS: [&str; 4] = ["bitcast", "addrspacecast", "ptrtoint", "inttoptr"];
const LITERALS: [&str; 8] =
    ["true", "false", "null", "none", "undef", "poison", "zeroinitializer", "asm"];
const EXPRESSIONS: &str = "getelementptr blockaddress add sub mul shl lshr ashr and or xor trunc \
    zext sext icmp fcmp select udiv sdiv urem srem splat c dso_local_equivalent no_cfi";

/// Whether a value, and not an attribute, starts here.
pub fn starts_value(token: Token) -> bool {
    match token {
        Token::Word(word) => {
            word.starts_with(|first: char| first.is_ascii_digit() || first == '-')
                || LITERALS.contains(&word)
                || CASTS.contains(&word)
                || (word != "noundef" && EXPRESSIONS.split(' ').any(|known| known == word))
        }
        _ => true,
    }
}

impl<'m, 'a> Scope<'m, 'a> {
    pub fn new(module: &'m Module<'a>) -> Scope<'m, 'a> {
        Scope {
            module,
            symbols: FxHashMap::default(),
            debug: DebugInfo::new(module),
            counted: (0, 0),
        }
    }

    /// The line of a statement of the IR. It is quick when called in the order of the text.
    pub fn line_of(&mut self, source: &Source, statement: &str) -> u32 {
        let offset = source.offset_of(statement);
        let (start, before) = if self.counted.0 <= offset { self.counted } else { (0, 0) };
        self.counted = (offset, before + source.text()[start..offset].matches('\n').count());
        self.counted.1 as u32 + 1
    }

    pub fn alias(&self, symbol: &Symbol<'a>, linker: &mut Linker) -> Parsed<'a, Value> {
        let mut cursor = symbol.rest;
        self.module.types.parse(&mut cursor)?;
        cursor.expect(',')?;
        if !matches!(cursor.peek(), Token::Word(word) if starts_value(Token::Word(word))) {
            self.module.types.parse(&mut cursor)?;
        }
        self.constant(&mut cursor, &Type::Pointer, linker)
    }

    fn typed(&self, cursor: &mut Cursor<'a>, linker: &mut Linker) -> Parsed<'a, (Value, u32)> {
        let of = self.module.types.after_flags(cursor)?;
        let value = cursor.nested(|cursor| self.constant(cursor, &of, linker))?;
        Ok((value, self.module.types.bits(&of)))
    }

    pub fn constant(
        &self,
        cursor: &mut Cursor<'a>,
        of: &Type,
        linker: &mut Linker,
    ) -> Parsed<'a, Value> {
        let start = *cursor;
        let bits = self.module.types.bits(of);
        Ok(match cursor.advance() {
            Token::Global(name) => {
                let Some(&value) = self.symbols.get(name) else {
                    return Err(start.problem("this symbol is not declared"));
                };
                if let Value::Function(id) = value {
                    linker.address_taken.insert(id);
                }
                value
            }
            Token::Word("true") => Value::Int(1),
            Token::Word("false" | "null" | "zeroinitializer" | "none") => Value::Int(0),
            Token::Word("undef" | "poison") => Value::Any,
            Token::Word("getelementptr") => self.element_address(cursor, linker)?,
            Token::Word(cast) if CASTS.contains(&cast) => {
                cursor.expect('(')?;
                let (value, from_bits) = self.typed(cursor, linker)?;
                cursor.expect_word("to")?;
                self.module.types.parse(cursor)?;
                cursor.expect(')')?;
                Expr::Cast { value, from_bits, signed: false }.folded(bits).unwrap_or_else(|| {
                    linker.loose.push(value);
                    Value::Foreign
                })
            }
            Token::Word(word) if word.starts_with(|c: char| c.is_ascii_digit() || c == '-') => {
                match (of, word.parse::<i128>()) {
                    (Type::Int(..=64), Ok(number)) => Value::Int(truncate(number as u64, bits)),
                    _ => Value::Any,
                }
            }
            Token::Word("dso_local_equivalent" | "no_cfi") => {
                cursor.nested(|cursor| self.constant(cursor, of, linker))?
            }
            token @ (Token::Word(_) | Token::Mark('{' | '[' | '<')) if starts_value(token) => {
                *cursor = start;
                self.loosen(cursor, linker)
            }
            _ => return start.expected("a value"),
        })
    }

    /// Moves past a constant that is not followed, and lets the addresses in it escape.
    fn loosen(&self, cursor: &mut Cursor<'a>, linker: &mut Linker) -> Value {
        let label = cursor.peek() == Token::Word("blockaddress");
        while matches!(cursor.peek(), Token::Word(_)) {
            cursor.advance();
        }
        let (mut open, mut value) = (0usize, Value::Any);
        loop {
            match cursor.advance() {
                Token::Mark('(' | '[' | '{' | '<') => open += 1,
                Token::Mark(')' | ']' | '}' | '>') => open = open.saturating_sub(1),
                Token::Global(name) if !label => {
                    linker.loose.extend(self.symbols.get(name));
                    value = Value::Foreign;
                }
                Token::End => return value,
                _ => {}
            }
            if open == 0 {
                return value;
            }
        }
    }

    fn element_address(&self, cursor: &mut Cursor<'a>, linker: &mut Linker) -> Parsed<'a, Value> {
        while let Token::Word(flag) = cursor.peek() {
            cursor.advance();
            if flag == "inrange" {
                cursor.skip();
            }
        }
        cursor.expect('(')?;
        let pointee = self.module.types.parse(cursor)?;
        cursor.expect(',')?;
        let operands = cursor.list(')', |cursor| self.typed(cursor, linker))?;
        let Some((&(base, _), subscripts)) = operands.split_first() else {
            return cursor.expected("an address");
        };
        let mut total = Some(0i64);
        for (bytes, index) in self.steps(cursor, pointee, subscripts)? {
            let unbounded = index.map(|index| Index { length: None, ..index });
            let step = unbounded.map_or(Some(0), Index::constant_bytes);
            total = total.and_then(|total| total.checked_add(bytes)?.checked_add(step?));
        }
        let folded = total.and_then(|bytes| match base {
            Value::Int(number) => Some(Value::Int(number.wrapping_add_signed(bytes))),
            _ => Expr::Offset { base, bytes, index: None }.folded(64),
        });
        Ok(folded.unwrap_or_else(|| {
            linker.loose.push(base);
            Value::Foreign
        }))
    }

    /// What the subscripts of a `getelementptr` add, as bytes and at most one index a step.
    pub fn steps(
        &self,
        at: &Cursor<'a>,
        mut of: Type,
        subscripts: &[(Value, u32)],
    ) -> Parsed<'a, Vec<(i64, Option<Index>)>> {
        let mut steps = Vec::new();
        let mut bytes = 0i64;
        for (position, &(value, bits)) in subscripts.iter().enumerate() {
            let length;
            (of, length) = match of {
                _ if position == 0 => (of, None),
                // An array of one element or none can be a struct's tail of any length.
                Type::Array(length, element) | Type::Vector(length, element) => {
                    ((*element).clone(), Some(length).filter(|&length| length > 1))
                }
                Type::Struct(layout) => {
                    let field = value.int().and_then(|field| layout.fields.get(field as usize));
                    let Some((offset, field)) = field else {
                        return at.expected("a field's number");
                    };
                    bytes = bytes.wrapping_add_unsigned(*offset);
                    of = field.clone();
                    continue;
                }
                _ => return Err(at.problem("there are more subscripts than the type has parts")),
            };
            let index = Index { value, bits, scale: self.module.types.bytes(&of), length };
            match index.constant_bytes().filter(|&more| position > 0 || more == 0) {
                Some(more) => bytes = bytes.wrapping_add(more),
                None => steps.push((std::mem::take(&mut bytes), Some(index))),
            }
        }
        match steps.last_mut() {
            Some((last, _)) => *last = last.wrapping_add(bytes),
            None => steps.push((bytes, None)),
        }
        Ok(steps)
    }

    /// Adds the scalars of a variable's initial value that are not zero.
    pub fn initialiser(
        &self,
        cursor: &mut Cursor<'a>,
        of: &Type,
        offset: u64,
        scalars: &mut Vec<(u64, u32, Value)>,
        linker: &mut Linker,
    ) -> Parsed<'a, ()> {
        let types = &self.module.types;
        let packed = matches!(of, Type::Struct(_)) && cursor.eat('<');
        let close = match cursor.peek() {
            Token::Word("c") => {
                cursor.advance();
                let Token::Text(text) = cursor.advance() else { return cursor.expected("a text") };
                let bytes = (offset..).zip(unescape(text)).filter(|&(_, byte)| byte != 0);
                scalars.extend(bytes.map(|(at, byte)| (at, 8, Value::Int(byte.into()))));
                return Ok(());
            }
            Token::Mark('[') => ']',
            Token::Mark('{') => '}',
            Token::Mark('<') => '>',
            _ => {
                let value = self.constant(cursor, of, linker)?;
                if value != Value::Int(0) {
                    scalars.push((offset, types.bits(of), value));
                }
                return Ok(());
            }
        };
        cursor.advance();
        let mut position = 0;
        cursor.list(close, |cursor| {
            let (at, part) = match of {
                Type::Struct(layout) if position < layout.fields.len() => {
                    (layout.fields[position].0, &layout.fields[position].1)
                }
                Type::Array(length, element) | Type::Vector(length, element)
                    if (position as u64) < *length =>
                {
                    (position as u64 * types.bytes(element), &**element)
                }
                _ => return Err(cursor.problem("there are more values than the type has parts")),
            };
            position += 1;
            types.parse(cursor)?;
            cursor.nested(|cursor| self.initialiser(cursor, part, offset + at, scalars, linker))
        })?;
        if packed { cursor.expect('>') } else { Ok(()) }
    }
}
