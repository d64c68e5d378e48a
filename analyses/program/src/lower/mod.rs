//! Links IR modules and lowers them to one automaton.

mod assembly;
mod body;
mod builder;
mod call;
mod constant;
mod instruction;
mod libc;
mod library;
mod start;
mod threads;
mod zlib;

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;

use rustc_hash::{FxHashMap, FxHashSet};
use warplab_ptx::{Diagnostic, Source};

use crate::ir::{DebugInfo, Definition, Linkage, Module, Parsed, Problem, Symbol, Token};
use crate::{Error, Function, FunctionId, Options, Program, Storage, Value, VariableId};
use constant::Scope;

/// What the lowering of all modules shares.
#[derive(Default)]
pub(crate) struct Linker {
    program: Program,
    /// The functions that are declared and never defined, by their symbols.
    undefined: FxHashMap<FunctionId, String>,
    undefined_names: FxHashSet<String>,
    address_taken: FxHashSet<FunctionId>,
    /// The functions that clients could call if the program is a library.
    exported: Vec<FunctionId>,
    /// Addresses inside constants that are too odd to follow. They escape.
    loose: Vec<Value>,
    constructors: Vec<FunctionId>,
    destructors: Vec<FunctionId>,
    hidden_variables: FxHashMap<String, VariableId>,
    thread_wrapper: Option<FunctionId>,
    /// What a call of a function named by `--lock-function` or `--unlock-function` does.
    named_locks: FxHashMap<FunctionId, call::NamedLock>,
    assumptions: BTreeSet<&'static str>,
}

/// The definition that a symbol resolves to, as a module's and a symbol's index.
type Owner = (usize, usize);

pub(crate) fn link(sources: &[Source], options: &Options) -> Result<Program, Error> {
    let locate = |index: usize| move |problem: Problem| diagnose(&sources[index], problem);
    let mut modules = Vec::new();
    for (index, source) in sources.iter().enumerate() {
        modules.push(Module::index(source.text()).map_err(locate(index))?);
    }
    let mut linker = Linker::default();
    linker.program.files.push("<generated>".to_owned());
    linker.program.pointer_bits = modules.first().map_or(64, |module| module.types.pointer_bits);
    linker.program.device = modules.iter().any(Module::is_for_device);
    if linker.program.device && !modules.iter().all(Module::is_for_device) {
        return Err(Error::Usage("CUDA and C sources cannot be analysed together".to_owned()));
    }

    let owners = resolve(&modules, sources)?;
    let mut scopes: Vec<Scope> = modules.iter().map(Scope::new).collect();
    let mut values: FxHashMap<Owner, Value> = FxHashMap::default();
    let mut definitions = Vec::new();
    for (index, module) in modules.iter().enumerate() {
        for (symbol, &owner) in module.symbols.iter().zip(&owners[index]) {
            let defining = &modules[owner.0].symbols[owner.1];
            let value = *values.entry(owner).or_insert_with(|| {
                let value = linker.declare(defining, &mut scopes[owner.0].debug);
                definitions.push((owner.0, defining, value));
                value
            });
            scopes[index].symbols.insert(symbol.name, value);
        }
    }
    for (&owner, value) in &mut values {
        let symbol = &modules[owner.0].symbols[owner.1];
        if let Definition::Alias = symbol.definition {
            *value = scopes[owner.0].alias(symbol, &mut linker).map_err(locate(owner.0))?;
        }
    }
    for ((scope, module), owners) in scopes.iter_mut().zip(&modules).zip(&owners) {
        let names = module.symbols.iter().map(|symbol| symbol.name);
        scope.symbols.extend(names.zip(owners.iter().map(|owner| values[owner])));
    }
    linker.name_locks(options)?;
    linker.program.unknown_code = linker.add_function("code without source");

    // Variables come first, because an assertion's text is one. Then only functions that are
    // used need a model.
    definitions.sort_by_key(|(_, symbol, value)| {
        (matches!(value, Value::Function(_)), symbol.linkage == Linkage::Declared)
    });
    for (index, symbol, value) in definitions {
        linker.define(symbol, value, &mut scopes[index], &sources[index]).map_err(locate(index))?;
    }
    linker.finish(options)
}

fn diagnose(source: &Source, problem: Problem) -> Diagnostic {
    source.error(problem.at, problem.message)
}

/// For each symbol of each module, the definition that it stands for.
fn resolve(modules: &[Module], sources: &[Source]) -> Result<Vec<Vec<Owner>>, Diagnostic> {
    let mut winners: FxHashMap<&str, (Linkage, Owner)> = FxHashMap::default();
    for (index, module) in modules.iter().enumerate() {
        for (at, symbol) in module.symbols.iter().enumerate() {
            let candidate = (symbol.linkage, (index, at));
            let variable = matches!(symbol.definition, Definition::Variable { .. });
            match winners.entry(symbol.name) {
                _ if symbol.linkage == Linkage::Internal => {}
                Entry::Vacant(slot) => drop(slot.insert(candidate)),
                Entry::Occupied(mut slot) => match *slot.get() {
                    (linkage, _) if linkage < symbol.linkage => drop(slot.insert(candidate)),
                    (Linkage::Strong, (other, _)) if symbol.linkage == Linkage::Strong => {
                        let hint = if variable { ", or add -fcommon" } else { "" };
                        let (name, other) = (symbol.name, sources[other].name());
                        let cause = format!(
                            "`{name}` is also defined in {other}; \
                             give the sources of one program{hint}"
                        );
                        return Err(Diagnostic::in_file(sources[index].name(), cause));
                    }
                    _ => {}
                },
            }
        }
    }
    let of_module = |(index, module): (usize, &Module)| {
        let owner = |(at, symbol): (usize, &Symbol)| match symbol.linkage {
            Linkage::Internal => (index, at),
            _ => winners[symbol.name].1,
        };
        module.symbols.iter().enumerate().map(owner).collect()
    };
    Ok(modules.iter().enumerate().map(of_module).collect())
}

/// The name in a C++ symbol of a free function, and any other symbol as it is.
fn unmangled(symbol: &str) -> &str {
    let name = symbol.strip_prefix("_ZL").or(symbol.strip_prefix("_Z")).and_then(|rest| {
        let digits = rest.find(|mark: char| !mark.is_ascii_digit())?;
        rest[digits..].get(..rest[..digits].parse().ok()?)
    });
    name.unwrap_or(symbol)
}

impl Linker {
    fn add_function(&mut self, name: &str) -> FunctionId {
        let mut function =
            Function { name: name.to_owned(), generated: true, ..Function::default() };
        function.normalise();
        self.program.functions.push(function);
        FunctionId::new(self.program.functions.len() - 1)
    }

    fn declare(&mut self, symbol: &Symbol, debug: &mut DebugInfo) -> Value {
        let declared = DebugInfo::attached(symbol.statement)
            .map(|id| debug.declaration(id, &mut self.program))
            .unwrap_or_default();
        let name = declared.name.as_deref().unwrap_or(unmangled(symbol.name));
        match symbol.definition {
            Definition::Alias => Value::Foreign,
            Definition::Variable { thread_local, shared, constant } => {
                let storage = match symbol.linkage {
                    _ if shared => Storage::Block,
                    Linkage::Declared => Storage::External,
                    _ if thread_local => Storage::Thread,
                    _ => Storage::Global,
                };
                let id = self.program.add_variable(name, storage, 0);
                let variable = &mut self.program.variables[id.index()];
                (variable.location, variable.shape) = (declared.location, declared.shape);
                variable.constant = constant;
                Value::Address(id, 0)
            }
            Definition::Function { .. } => {
                let id = self.add_function(name);
                self.program.functions[id.index()].location = declared.location;
                if symbol.linkage == Linkage::Declared {
                    self.undefined.insert(id, symbol.name.to_owned());
                    self.undefined_names.insert(symbol.name.to_owned());
                } else if symbol.linkage != Linkage::Internal {
                    self.exported.push(id);
                }
                Value::Function(id)
            }
        }
    }

    fn define<'a>(
        &mut self,
        symbol: &Symbol<'a>,
        value: Value,
        scope: &mut Scope<'_, 'a>,
        source: &Source,
    ) -> Parsed<'a, ()> {
        match (&symbol.definition, value) {
            (Definition::Function { .. }, Value::Function(id)) => {
                body::lower(symbol, id, scope, source, self)
            }
            (Definition::Variable { .. }, Value::Address(id, _)) => {
                let mut cursor = symbol.rest;
                let of = scope.module.types.parse(&mut cursor)?;
                let mut initial = Vec::new();
                if !matches!(cursor.peek(), Token::Mark(',') | Token::End)
                    && symbol.linkage != Linkage::Declared
                {
                    scope.initialiser(&mut cursor, &of, 0, &mut initial, self)?;
                }
                let functions = initial.iter().filter_map(|&(.., value)| match value {
                    Value::Function(id) => Some(id),
                    _ => None,
                });
                match symbol.name {
                    "llvm.global_ctors" => self.constructors.extend(functions),
                    "llvm.global_dtors" => self.destructors.extend(functions),
                    "stdin" | "stdout" | "stderr" if symbol.linkage == Linkage::Declared => {
                        initial.push((0, self.program.pointer_bits, self.stream(symbol.name)));
                        self.program.variables[id.index()].storage = Storage::Global;
                    }
                    _ => {}
                }
                let variable = &mut self.program.variables[id.index()];
                (variable.bytes, variable.initial) = (scope.module.types.bytes(&of), initial);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Whether the program uses this library function.
    fn uses(&self, name: &str) -> bool {
        self.undefined_names.contains(name)
    }

    /// The address of a variable that stands for state inside a library.
    fn hidden(&mut self, name: &str, storage: Storage) -> Value {
        const BYTES: u64 = 8192;
        let Linker { hidden_variables, program, .. } = self;
        let add = || program.add_variable(name, storage, BYTES);
        Value::Address(*hidden_variables.entry(name.to_owned()).or_insert_with(add), 0)
    }

    fn stream(&mut self, name: &str) -> Value {
        self.hidden(&format!("*{name}"), Storage::Global)
    }
}
