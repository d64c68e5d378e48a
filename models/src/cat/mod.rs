//! The cat language: from files to a formula with axioms.

mod call;
mod expression;
mod lexer;
mod parser;
mod syntax;
mod value;

use std::path::{Path, PathBuf};
use std::rc::Rc;

use warplab_ptx::{Diagnostic, Keyword, Name, Ordering, Source, suggest};

use crate::base::{Base, INSTRUCTION_KINDS, RELATIONS, SETS, Set, Tag};
use crate::formula::{Binary, CO, Formula, Id, MAX_ORDERS, Op};
use crate::model::{Axiom, Definition, Role, Test};
use syntax::{Error, Expression, Purpose, Span, Statement};
use value::{Primitive, Procedure, Scope, Sort, Value};

pub(crate) const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_STEPS: usize = 200_000;
const MAX_DEPTH: usize = 256;

/// The files that `include` finds without a path.
pub(crate) const LIBRARY: [(&str, &str); 13] = [
    ("ptx-7.5.cat", include_str!("../../cat/ptx-7.5.cat")),
    ("ptx-6.0.cat", include_str!("../../cat/ptx-6.0.cat")),
    ("scoped-rmo.cat", include_str!("../../cat/scoped-rmo.cat")),
    ("sc.cat", include_str!("../../cat/sc.cat")),
    ("ptx-axioms.cat", include_str!("../../cat/ptx-axioms.cat")),
    ("ptx-synchronisation.cat", include_str!("../../cat/ptx-synchronisation.cat")),
    ("stdlib.cat", include_str!("../../cat/stdlib.cat")),
    ("cos.cat", include_str!("../../cat/cos.cat")),
    ("cos-no-opt.cat", "include \"cos.cat\""),
    ("ncos.cat", "include \"cos.cat\""),
    ("cos-opt.cat", include_str!("../../cat/cos-opt.cat")),
    ("filters.cat", include_str!("../../cat/filters.cat")),
    ("cross.cat", ""),
];

/// herd's own versions of these define what is built in here, so a copy beside a model is skipped.
const NATIVE: [&str; 2] = ["stdlib.cat", "cross.cat"];

struct File {
    source: Source,
    /// `None` for a file of the library.
    path: Option<PathBuf>,
}

#[derive(Default)]
struct Compiler {
    files: Vec<File>,
    formula: Formula,
    axioms: Vec<Axiom>,
    flags: Vec<Axiom>,
    orders: Vec<Id>,
    tags: Vec<Tag>,
    has_total_coherence: bool,
    /// The bell file's function from a scope to those just inside it.
    narrower: Option<Value>,
    /// The name given to the `call` that is being run.
    call_name: Option<Name>,
    recursion_level: usize,
    steps: usize,
    depth: usize,
}

/// Compiles `files` one after the other. Each has its path, unless it is from the library.
pub(crate) fn compile(files: Vec<(Source, Option<PathBuf>)>) -> Result<Definition, Diagnostic> {
    let mut compiler = Compiler::default();
    let mut scope = compiler.predefined();
    let stdlib = library("stdlib.cat").map(|source| (source, None));
    let mut architecture = None;
    for (source, path) in stdlib.into_iter().chain(files) {
        architecture = compiler.run_file(&mut scope, File { source, path }).map_err(|error| {
            let Span { file, start, end } = error.span;
            compiler.files[file].source.error_at(start..end, error.message)
        })?;
    }
    let mut names = rustc_hash::FxHashMap::default();
    for (name, value) in scope.entries() {
        if let Value::Events(id, _) = value {
            names.entry(name.clone()).or_insert(*id);
        }
    }
    let Compiler { formula, axioms, flags, orders, tags, has_total_coherence, .. } = compiler;
    let is_for_ptx = architecture.is_some_and(|word| word == "PTX");
    Ok(Definition { formula, axioms, flags, orders, names, tags, has_total_coherence, is_for_ptx })
}

pub(crate) fn library(name: &str) -> Option<Source> {
    LIBRARY.iter().find(|(known, _)| *known == name).map(|(name, text)| Source::new(*name, *text))
}

impl Compiler {
    fn predefined(&mut self) -> Scope {
        let (mut scope, formula) = (Scope::default(), &mut self.formula);
        for (name, set) in SETS {
            scope.bind(name.into(), Value::Events(formula.set(set), Some(Sort::Set)));
        }
        for &primitive in Primitive::ALL {
            scope.bind(primitive.word().into(), Value::Primitive(primitive));
        }
        let (sc, fences) = (formula.set(Set::Ordering(Ordering::Sc)), formula.set(Set::Fence));
        let sc_fences = formula.binary(Binary::Intersection, fences, sc);
        let pairs = formula.binary(Binary::Product, sc_fences, sc_fences);
        let in_scope = formula.base(Base::MutualScope);
        let strong_pairs = formula.binary(Binary::Intersection, pairs, in_scope);
        self.orders = vec![formula.node(Op::Empty), strong_pairs];
        let fence_order = formula.node(Op::Order(CO + 1));
        let chosen = [
            ("rf", formula.node(Op::Rf)),
            ("co", formula.node(Op::Order(CO))),
            ("sync_fence", formula.binary(Binary::Intersection, strong_pairs, fence_order)),
        ];
        let fixed = RELATIONS.map(|(name, base)| (name, formula.base(base)));
        for (name, id) in fixed.into_iter().chain(chosen) {
            scope.bind(name.into(), Value::Events(id, Some(Sort::Relation)));
        }
        scope
    }

    fn is_exhausted(&self) -> bool {
        self.steps > MAX_STEPS
    }

    /// Runs one step of evaluation, within the limits that keep a bad model from running for ever.
    fn spend<T>(
        &mut self,
        span: Span,
        step: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.steps += 1;
        if self.is_exhausted() {
            return Err(Error::fatal(
                span,
                format!("the model takes over {MAX_STEPS} steps to evaluate"),
            ));
        }
        if self.depth == MAX_DEPTH {
            return Err(Error::fatal(
                span,
                format!("evaluation is nested deeper than the limit of {MAX_DEPTH}"),
            ));
        }
        self.depth += 1;
        let outcome = step(self);
        self.depth -= 1;
        outcome
    }

    /// Moves an error inside the library to the user's text that led to it.
    fn blame(&self, error: Error, caller: Span) -> Error {
        let is_in_library = self.files[error.span.file].path.is_none();
        Error { span: if is_in_library { caller } else { error.span }, ..error }
    }

    /// Returns the architecture that the file names.
    fn run_file(&mut self, scope: &mut Scope, file: File) -> Result<Option<Name>, Error> {
        let parsed = parser::parse(self.files.len(), file.source.text());
        self.files.push(file);
        let parsed = parsed?;
        self.run(scope, &parsed.statements).map(|()| parsed.architecture)
    }

    fn run(&mut self, scope: &mut Scope, statements: &[Statement]) -> Result<(), Error> {
        statements.iter().try_for_each(|statement| self.statement(scope, statement))
    }

    fn statement(&mut self, scope: &mut Scope, statement: &Statement) -> Result<(), Error> {
        match statement {
            Statement::Let(definitions) => {
                self.define(scope, definitions)?;
                let mut defined = scope.entries().take(definitions.bindings.len());
                if let Some((_, narrower)) = defined.find(|(name, _)| *name == "narrower") {
                    self.narrower = Some(narrower.clone());
                }
            }
            &Statement::Check { purpose, negated, test, ref relation, ref name } => {
                let name = self.call_name.clone().or_else(|| name.clone());
                let name = name.unwrap_or_else(|| self.describe(negated, test, relation.span));
                let value = self.evaluate(scope, relation)?;
                let sort = (test != Test::Empty).then_some(Sort::Relation);
                let (relation, _) = self.events(&value, sort, relation.span)?;
                let negated = negated != (purpose == Purpose::FlagUnless);
                let list =
                    if purpose == Purpose::Axiom { &mut self.axioms } else { &mut self.flags };
                list.push(Axiom {
                    name,
                    test,
                    negated,
                    relation,
                    role: Role::Checks { early: None },
                });
            }
            Statement::Include(name, span) => {
                self.spend(*span, |compiler| compiler.include(scope, name, *span))?
            }
            Statement::Procedure(name, parameter, body) => {
                let (parameter, body) = (parameter.clone(), body.clone());
                let procedure =
                    Procedure { name: name.clone(), parameter, body, scope: scope.clone() };
                scope.bind(name.clone(), Value::Procedure(Rc::new(procedure)));
            }
            Statement::Call { procedure, argument, name } => {
                self.call(scope, procedure, argument, name)?
            }
            Statement::Enum(name, tags) => self.declare_tags(scope, name, tags),
            Statement::Forall(name, subject, body) => {
                for item in self.items(scope, subject)?.iter() {
                    let mut inner = scope.clone();
                    inner.bind(name.clone(), item.clone());
                    self.spend(subject.span, |compiler| compiler.run(&mut inner, body))?;
                }
            }
            Statement::With(name, subject) => {
                let chosen = self.choose(scope, name, subject)?;
                scope.bind(name.clone(), chosen);
            }
            Statement::Match(subject, cases) => {
                let body = self.case(scope, subject, cases)?;
                self.spend(subject.span, |compiler| compiler.run(scope, body))?;
            }
            Statement::Instructions { kind, span, tags, default } => self
                .allow_tags(scope, kind, tags, *default)
                .map_err(|error| self.blame(error, *span))?,
        }
        Ok(())
    }

    /// An axiom without a name goes by its text.
    fn describe(&self, negated: bool, test: Test, relation: Span) -> Name {
        let words: Vec<&str> = self.files[relation.file].source.text()
            [relation.start..relation.end]
            .split_whitespace()
            .collect();
        format!("{}{test} {}", if negated { "~" } else { "" }, words.join(" ")).into()
    }

    /// A file is looked for beside the one that includes it, then in the library. It is read once.
    fn include(&mut self, scope: &mut Scope, name: &str, span: Span) -> Result<(), Error> {
        let includer = self.files[span.file].path.as_deref().filter(|_| !NATIVE.contains(&name));
        let real = |path: &Path| path.canonicalize().ok();
        let beside = includer.map(|path| path.parent().unwrap_or(path).join(name));
        // A user's `sc.cat` that includes "sc.cat" means the built-in one.
        let path = beside.filter(|path| path.is_file() && real(path) != includer.and_then(real));
        let is_loaded = |file: &File| match (&file.path, &path) {
            (Some(loaded), Some(path)) => real(loaded) == real(path),
            (None, None) => file.source.name() == name,
            _ => false,
        };
        if self.files.iter().any(is_loaded) {
            return Ok(());
        }
        let source = match &path {
            Some(path) => Source::read(path, MAX_FILE_BYTES)
                .map_err(|error| Error::fatal(span, error.to_string()))?,
            None => library(name).ok_or_else(|| {
                let hint = suggest(name, LIBRARY.map(|(known, _)| known));
                Error::fatal(
                    span,
                    format!("`{name}` is neither another file beside this one nor built in{hint}"),
                )
            })?,
        };
        self.run_file(scope, File { source, path })
            .map(|_| ())
            .map_err(|error| self.blame(error, span))
    }

    fn call(
        &mut self,
        scope: &Scope,
        callee: &Expression,
        argument: &Expression,
        name: &Option<Name>,
    ) -> Result<(), Error> {
        let Value::Procedure(procedure) = self.evaluate(scope, callee)? else {
            return Err(Error::new(callee.span, "this is not a procedure"));
        };
        let mut inner = procedure.scope.clone();
        inner.bind(procedure.name.clone(), Value::Procedure(procedure.clone()));
        expression::bind(
            &mut inner,
            &procedure.parameter,
            self.evaluate(scope, argument)?,
            argument.span,
        )?;
        let outer_name = self.call_name.clone();
        self.call_name = outer_name.clone().or_else(|| name.clone());
        let outcome = self.spend(callee.span, |compiler| compiler.run(&mut inner, &procedure.body));
        self.call_name = outer_name;
        outcome.map_err(|error| self.blame(error, argument.span))
    }

    /// The tag `'cta` gives the set `Cta` and, if it is a scope, the relation `cta`.
    fn declare_tags(&mut self, scope: &mut Scope, name: &Name, tags: &[Name]) {
        scope.bind(name.clone(), Value::List(tags.iter().cloned().map(Value::Tag).collect()));
        for tag in tags {
            if !self.tags.iter().any(|known| known.name == *tag) {
                self.tags.push(Tag { name: tag.clone(), ..Tag::default() });
            }
            scope.bind(
                (tag[..1].to_ascii_uppercase() + &tag[1..]).into(),
                Value::Tagged(tag.clone()),
            );
            if name == "scopes" {
                scope.bind(tag.clone(), Value::Within(tag.clone()));
            }
        }
    }

    fn allow_tags(
        &mut self,
        scope: &Scope,
        kind: &str,
        groups: &[Expression],
        default: bool,
    ) -> Result<(), Error> {
        // Kinds that LISA lacks, such as SRCU, never occur.
        let Some(kind) = INSTRUCTION_KINDS.iter().position(|known| *known == kind) else {
            return Ok(());
        };
        for group in groups {
            for item in self.items(scope, group)?.iter() {
                let is_item =
                    |tag: &&mut Tag| matches!(item, Value::Tag(name) if *name == tag.name);
                let Some(tag) = self.tags.iter_mut().find(is_item) else {
                    return Err(Error::new(
                        group.span,
                        "this must hold only tags that an `enum` declares",
                    ));
                };
                if default { tag.default[kind] = true } else { tag.declared[kind] = true }
            }
        }
        Ok(())
    }

    /// `with name from subject`: an order that the search chooses. The first on each location is
    /// coherence.
    fn choose(&mut self, scope: &Scope, name: &Name, subject: &Expression) -> Result<Value, Error> {
        let (set, base, per_location) = match self.evaluate(scope, subject)? {
            Value::Orders { set, base, per_location } if self.formula.nodes[set].is_fixed() => {
                (set, base, per_location)
            }
            Value::List(items) if items.len() == 1 => return Ok(items[0].clone()),
            _ => {
                let what =
                    "`with` on anything but the orders of a set that rf and co do not affect";
                return Err(Error::unsupported(subject.span, what));
            }
        };
        let formula = &mut self.formula;
        let mut pairs = formula.binary(Binary::Product, set, set);
        if per_location {
            let location = formula.base(Base::Location);
            pairs = formula.binary(Binary::Intersection, location, pairs);
        }
        let writes = formula.set(Set::Write);
        let is_of_writes = set == writes
            || matches!(*formula.op(set), Op::Binary(Binary::Intersection, a, b) if a == writes || b == writes);
        let order = if per_location && is_of_writes && (!self.has_total_coherence || name == "co") {
            self.has_total_coherence = true;
            let coherence = formula.node(Op::Order(CO));
            if set == writes {
                coherence
            } else {
                formula.binary(Binary::Intersection, pairs, coherence)
            }
        } else if self.orders.len() == MAX_ORDERS {
            return Err(Error::fatal(
                subject.span,
                format!("a model chooses at most {MAX_ORDERS} orders"),
            ));
        } else {
            self.orders.push(pairs);
            formula.node(Op::Order(self.orders.len() - 1))
        };
        let required = formula.binary(Binary::Intersection, pairs, base);
        let relation = formula.binary(Binary::Difference, required, order);
        if *formula.op(relation) != Op::Empty {
            let (name, role) = (format!("with {name}").into(), Role::Checks { early: None });
            self.axioms.push(Axiom { name, test: Test::Empty, negated: false, relation, role });
        }
        Ok(Value::Events(order, Some(Sort::Relation)))
    }
}
