//! A function's parameters, blocks and jumps.

use rustc_hash::{FxHashMap, FxHashSet};
use warplab_ptx::Source;

use super::Linker;
use super::builder::Builder;
use super::constant::{Scope, starts_value};
use crate::ir::{Cursor, DebugInfo, Definition, Linkage, Parsed, Symbol, Token, Type};
use crate::{FunctionId, Location, Node, Op, Register, Storage, Value};

/// Functions from these folders are the toolchain's, and reports show their callers' lines.
const SYSTEM_FOLDERS: [&str; 3] = ["/usr/include/", "/usr/lib/", "/usr/bin/../lib/"];

pub struct Body<'b, 'm, 'a> {
    pub out: Builder<'b>,
    pub scope: &'b mut Scope<'m, 'a>,
    pub values: FxHashMap<&'a str, Value>,
    /// The `%` names that some instruction reads.
    pub used: FxHashSet<&'a str>,
    /// The results of `cmpxchg`: the old value and whether it wrote.
    pub pairs: FxHashMap<&'a str, [Register; 2]>,
    /// The results of `ptrtoint`.
    pub addresses: FxHashSet<Value>,
    /// `None` is an entry block without a label.
    pub block: Option<&'a str>,
    pub in_entry: bool,
    blocks: FxHashMap<&'a str, Node>,
    jumps: Vec<Jump<'a>>,
    pub phis: FxHashMap<Option<&'a str>, Vec<Phi<'a>>>,
}

struct Jump<'a> {
    from: Node,
    from_block: Option<&'a str>,
    location: Location,
    /// At the target's name.
    label: Cursor<'a>,
}

pub struct Phi<'a> {
    pub to: Register,
    pub choices: Vec<(&'a str, Value)>,
}

/// A value with its type and, if it points to a struct passed by value, that struct's size.
pub struct Operand {
    pub value: Value,
    pub of: Type,
    pub bits: u32,
    pub by_value: Option<u64>,
}

pub fn lower<'a>(
    symbol: &Symbol<'a>,
    id: FunctionId,
    scope: &mut Scope<'_, 'a>,
    source: &Source,
    linker: &mut Linker,
) -> Parsed<'a, ()> {
    let Definition::Function { body: statements, kernel } = &symbol.definition else {
        return Ok(());
    };
    if symbol.name.starts_with("llvm.") {
        return Ok(());
    }
    let mut body = Body {
        out: Builder::new(linker, id),
        scope,
        values: FxHashMap::default(),
        used: statements.iter().flat_map(|statement| names_read(statement)).collect(),
        pairs: FxHashMap::default(),
        addresses: FxHashSet::default(),
        block: None,
        in_entry: true,
        blocks: FxHashMap::default(),
        jumps: Vec::new(),
        phis: FxHashMap::default(),
    };
    body.out.function.kernel = *kernel || body.scope.module.kernels.contains(symbol.name);
    if symbol.linkage == Linkage::Declared {
        if symbol.rest.peek() == Token::Mark('(') {
            body.parameters(symbol.rest)?;
        }
        body.out.model_undefined(symbol.name);
    } else {
        body.statements(symbol, statements, source)?;
    }
    body.out.finish();
    Ok(())
}

fn names_read(statement: &str) -> impl Iterator<Item = &str> {
    let signs = statement.match_indices('%').filter(|&(at, _)| at > 0);
    signs.filter_map(|(at, _)| Cursor::new(&statement[at..]).local().ok())
}

impl<'a> Body<'_, '_, 'a> {
    fn statements(
        &mut self,
        symbol: &Symbol<'a>,
        statements: &[&'a str],
        source: &Source,
    ) -> Parsed<'a, ()> {
        let program = &mut self.out.linker.program;
        let declared = self.out.function.location;
        let described = self.scope.module.described;
        let system = SYSTEM_FOLDERS.iter().any(|folder| program.file(declared).starts_with(folder));
        self.out.function.generated = described && (declared.line == 0 || system);
        if !described {
            // Without debug information, the lines are those of the IR.
            if program.files.last().is_none_or(|file| file != source.name()) {
                program.files.push(source.name().to_owned());
            }
            self.out.function.location.file = program.files.len() as u32 - 1;
            self.out.function.location.line = self.scope.line_of(source, symbol.statement);
        }
        if !self.out.function.generated {
            self.out.location = self.out.function.location;
        }
        self.parameters(symbol.rest)?;
        for (position, statement) in statements.iter().enumerate() {
            let mut cursor = Cursor::new(statement);
            if let (Token::Word(label) | Token::Text(label), Token::Mark(':')) =
                (cursor.advance(), cursor.peek())
            {
                self.in_entry = position == 0;
                if position > 0 {
                    self.out.at = self.out.node();
                }
                self.blocks.insert(label, self.out.at);
                self.block = Some(label);
                continue;
            }
            if !described {
                self.out.location.line = self.scope.line_of(source, statement);
            } else if !self.out.function.generated
                && let Some(id) = DebugInfo::attached(statement)
                && let Some(location) = self.scope.debug.location(id, &mut self.out.linker.program)
            {
                self.out.location = location;
            }
            self.instruction(Cursor::new(statement))?;
        }
        self.complete_jumps()
    }

    fn parameters(&mut self, mut cursor: Cursor<'a>) -> Parsed<'a, ()> {
        cursor.expect('(')?;
        cursor.list(')', |cursor| {
            if cursor.eat_word("...") {
                let storage = Storage::Local(self.out.id);
                let area = self.out.linker.program.add_variable("...", storage, 0);
                self.out.function.variadic = Some(area);
                return Ok(());
            }
            let of = self.scope.module.types.parse(cursor)?;
            let by_value = self.attributes(cursor)?;
            let register = self.out.register(self.scope.module.types.bits(&of));
            self.out.function.parameters.push(register);
            let Ok(name) = cursor.local() else { return Ok(()) };
            let value = by_value.map_or(register.into(), |bytes| {
                let copy = self.out.local("", bytes);
                let (from, bytes) = (register.into(), Value::Int(bytes));
                self.out.emit(Op::Copy { to: copy, from, bytes });
                copy
            });
            self.values.insert(name, value);
            Ok(())
        })?;
        Ok(())
    }

    /// Moves past a parameter's attributes, and returns the size in `byval`.
    fn attributes(&mut self, cursor: &mut Cursor<'a>) -> Parsed<'a, Option<u64>> {
        let mut by_value = None;
        while !starts_value(cursor.peek()) {
            let attribute = cursor.word()?;
            if attribute == "byval" && cursor.eat('(') {
                let types = &self.scope.module.types;
                by_value = Some(types.bytes(&types.parse(cursor)?));
                cursor.expect(')')?;
            } else if attribute == "align" || cursor.peek() == Token::Mark('(') {
                cursor.skip();
            }
        }
        Ok(by_value)
    }

    /// What a `%` name stands for. It may be used before the text defines it.
    pub fn named(&mut self, name: &'a str) -> Value {
        *self.values.entry(name).or_insert_with(|| self.out.register(0).into())
    }

    /// The register for an instruction's result.
    pub fn result(&mut self, name: Option<&'a str>, bits: u32) -> Register {
        let register = name.and_then(|name| self.named(name).register());
        let register = register.unwrap_or_else(|| self.out.register(bits));
        self.out.function.registers[register.index()].bits = bits;
        register
    }

    pub fn value(&mut self, cursor: &mut Cursor<'a>, of: &Type) -> Parsed<'a, Value> {
        if let Token::Local(name) = cursor.peek() {
            cursor.advance();
            return Ok(self.named(name));
        }
        self.scope.constant(cursor, of, self.out.linker)
    }

    /// Parses flags, a type, attributes and a value.
    pub fn operand(&mut self, cursor: &mut Cursor<'a>) -> Parsed<'a, Operand> {
        let of = self.scope.module.types.after_flags(cursor)?;
        let by_value = self.attributes(cursor)?;
        let value = self.value(cursor, &of)?;
        Ok(Operand { value, bits: self.scope.module.types.bits(&of), of, by_value })
    }

    /// Parses `label %name`, and goes there from the current node after `guard`.
    pub fn jump(&mut self, cursor: &mut Cursor<'a>, guard: Op) -> Parsed<'a, ()> {
        cursor.expect_word("label")?;
        let (start, label) = (self.out.at, *cursor);
        cursor.local()?;
        self.out.emit(guard);
        let (from, from_block, location) = (self.out.at, self.block, self.out.location);
        self.jumps.push(Jump { from, from_block, location, label });
        self.out.at = start;
        Ok(())
    }

    fn complete_jumps(&mut self) -> Parsed<'a, ()> {
        for Jump { from, from_block, location, label } in std::mem::take(&mut self.jumps) {
            let name = label.clone().local()?;
            let Some(&target) = self.blocks.get(name) else {
                return Err(label.problem("there is no block with this label"));
            };
            (self.out.at, self.out.location) = (from, location);
            let phis = self.phis.get(&Some(name)).map_or(&[][..], Vec::as_slice);
            let mut copies = Vec::new();
            for phi in phis {
                let from_here = |(block, _): &&(&str, Value)| match from_block {
                    Some(from_block) => *block == from_block,
                    None => !self.blocks.contains_key(block),
                };
                let mut value = phi.choices.iter().find(from_here).map_or(Value::Any, |c| c.1);
                // All of a block's phis read before any of them writes.
                if phis.iter().any(|other| value == other.to.into()) {
                    let saved = self.out.register(self.out.function.bits(phi.to));
                    self.out.emit(Op::copy(saved, value));
                    value = saved.into();
                }
                copies.push(Op::copy(phi.to, value));
            }
            copies.into_iter().for_each(|copy| self.out.emit(copy));
            self.out.edge_to(target, Op::Skip);
        }
        Ok(())
    }

    /// Names a local variable, from the operands of `llvm.dbg.declare` or `#dbg_declare`.
    pub fn describe(&mut self, mut cursor: Cursor<'a>) {
        let mut address = None;
        let id = loop {
            match cursor.advance() {
                Token::Local(name) => address = self.values.get(name).copied(),
                Token::Metadata(digits) => break digits.parse().ok(),
                Token::End => break None,
                _ => {}
            }
        };
        if let (Some(Value::Address(variable, 0)), Some(id)) = (address, id) {
            let program = &mut self.out.linker.program;
            let declared = self.scope.debug.declaration(id, program);
            let variable = &mut program.variables[variable.index()];
            variable.name = declared.name.unwrap_or_default();
            (variable.location, variable.shape) = (declared.location, declared.shape);
        }
    }
}
