//! A loaded memory model, and how each of its axioms can serve the search.

use std::path::{Path, PathBuf};

use rustc_hash::FxHashMap;
use warplab_ptx::{Diagnostic, Name, Source, keywords, suggest};

use crate::base::{Base, Set, Tag};
use crate::cat::{self, MAX_FILE_BYTES};
use crate::formula::{Binary, CO, Formula, Id, Op, Unary};

keywords! {
    pub(crate) enum Test { Acyclic = "acyclic", Irreflexive = "irreflexive", Empty = "empty" }
}

/// An axiom or a flag.
#[derive(Clone, Debug)]
pub(crate) struct Axiom {
    pub name: Name,
    pub test: Test,
    pub negated: bool,
    pub relation: Id,
    pub role: Role,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Role {
    /// `empty pairs \ (co | co^-1)` for fixed pairs: the search chooses their directions.
    Orders(Id),
    /// `empty edges \ co` for edges that only grow: the search adds them to coherence.
    Forces(Id),
    /// A partial execution is dropped if its `early` relation fails the test.
    Checks { early: Option<Id> },
}

/// What cat files say.
pub(crate) struct Definition {
    pub formula: Formula,
    pub axioms: Vec<Axiom>,
    pub flags: Vec<Axiom>,
    pub orders: Vec<Id>,
    pub names: FxHashMap<Name, Id>,
    pub tags: Vec<Tag>,
    pub has_total_coherence: bool,
    pub is_for_ptx: bool,
}

/// A memory model. One can serve many threads at once.
#[derive(Clone, Debug)]
pub struct Model {
    name: String,
    pub(crate) formula: Formula,
    pub(crate) axioms: Vec<Axiom>,
    pub(crate) flags: Vec<Axiom>,
    /// For each order that the search chooses, the fixed pairs that it must relate.
    pub(crate) orders: Vec<Id>,
    /// Whether coherence edges that no axiom asks for can make a difference, and must be tried.
    pub(crate) has_optional_coherence: bool,
    /// Whether an axiom says that rf and the dependencies form no cycle.
    pub(crate) forbids_thin_air: bool,
    pub(crate) names: FxHashMap<Name, Id>,
    pub(crate) tags: Vec<Tag>,
    /// The base sets and relations that its axioms and flags use.
    pub(crate) bases: Vec<Base>,
}

impl Model {
    /// The first is the default.
    pub const BUILT_IN: [&str; 4] = ["ptx-7.5", "ptx-6.0", "scoped-rmo", "sc"];

    /// A built-in model by its name, or else a cat file; in either case after a bell file, if any.
    pub fn load(name_or_path: impl AsRef<Path>, bell: Option<&Path>) -> Result<Model, Diagnostic> {
        let path = name_or_path.as_ref();
        let name = path.display().to_string();
        let read = |path: &Path| Ok((Source::read(path, MAX_FILE_BYTES)?, Some(path.to_owned())));
        let built_in =
            Model::BUILT_IN.contains(&name.as_str()).then(|| cat::library(&format!("{name}.cat")));
        let model = match built_in.flatten() {
            Some(source) => (source, None),
            None if path.exists() => read(path)?,
            None => {
                let (known, hint) = (Model::BUILT_IN.join(", "), suggest(&name, Model::BUILT_IN));
                let message = format!("is neither a file nor a built-in model ({known}){hint}");
                return Err(Diagnostic::in_file(name, message));
            }
        };
        let files = bell.map(read).transpose()?.into_iter().chain([model]).collect();
        Ok(Model::new(name, cat::compile(files)?))
    }

    /// A model from cat text, which may include a built-in one, as in `include "ptx-7.5.cat"`.
    pub fn parse(source: Source) -> Result<Model, Diagnostic> {
        let name = source.name().to_owned();
        let path = PathBuf::from(&name);
        Ok(Model::new(name, cat::compile(vec![(source, Some(path))])?))
    }

    /// The model with no axioms: any read may see any write, and any write may come last.
    pub fn unconstrained() -> Model {
        let mut formula = Formula::default();
        let (orders, (axioms, flags, names, tags)) =
            (vec![formula.node(Op::Empty)], Default::default());
        let (has_total_coherence, is_for_ptx) = (false, true);
        let definition = Definition {
            formula,
            axioms,
            flags,
            orders,
            names,
            tags,
            has_total_coherence,
            is_for_ptx,
        };
        Model::new("unconstrained".to_owned(), definition)
    }

    /// The built-in name, or the path as it was given.
    pub fn has_axioms(&self) -> bool {
        !self.axioms.is_empty()
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    fn new(name: String, definition: Definition) -> Model {
        let Definition { mut formula, mut axioms, flags, mut orders, names, tags, .. } = definition;
        let leaves = formula.leaves(axioms.iter().chain(&flags).map(|axiom| axiom.relation));
        let is_used: Vec<bool> =
            (0..orders.len()).map(|k| k == CO || leaves.contains(&&Op::Order(k))).collect();
        let bases = leaves
            .iter()
            .filter_map(|op| if let Op::Base(base) = op { Some(base.clone()) } else { None });
        let bases: Vec<Base> = bases.collect();
        // An order that nothing looks at needs no choices.
        for (pairs, _) in orders.iter_mut().zip(is_used).filter(|(_, is_used)| !is_used) {
            *pairs = formula.node(Op::Empty);
        }
        // Dartagnan's PTX models expect coherence to be partial, and herd's expect it to be total.
        let is_partial = !definition.has_total_coherence
            && (definition.is_for_ptx || bases.contains(&Base::MutualScope));
        if !is_partial {
            orders[CO] = formula.same_location(Set::Write, Set::Write);
        }
        axioms.iter_mut().for_each(|axiom| axiom.role = role(&mut formula, axiom));
        let node = |axiom: &Axiom| &formula.nodes[axiom.relation];
        let may_need_edges = |axiom: &Axiom| match axiom.role {
            Role::Checks { .. } if axiom.negated => node(axiom).depends_on_co(),
            Role::Checks { .. } => node(axiom).shrinks_with_co(),
            Role::Orders(_) | Role::Forces(_) => false,
        };
        let has_optional_coherence = is_partial
            && (axioms.iter().any(may_need_edges)
                || flags.iter().any(|flag| node(flag).depends_on_co()));
        let forbids_thin_air = axioms.iter().any(|axiom| forbids_thin_air(&formula, axiom));
        Model {
            name,
            formula,
            axioms,
            flags,
            orders,
            has_optional_coherence,
            forbids_thin_air,
            names,
            tags,
            bases,
        }
    }
}

fn forbids_thin_air(formula: &Formula, axiom: &Axiom) -> bool {
    let (mut parts, mut pending) = (Vec::new(), vec![axiom.relation]);
    while let Some(id) = pending.pop() {
        match formula.op(id) {
            op if parts.contains(&op) => {}
            op @ &Op::Binary(Binary::Union, a, b) => {
                parts.push(op);
                pending.extend([a, b]);
            }
            op => parts.push(op),
        }
    }
    let has = |base: Base| parts.contains(&&Op::Base(base));
    let has_dependencies =
        has(Base::ProgramOrder) || [Base::Address, Base::Data, Base::Control].into_iter().all(has);
    axiom.test == Test::Acyclic && !axiom.negated && parts.contains(&&Op::Rf) && has_dependencies
}

fn role(formula: &mut Formula, axiom: &Axiom) -> Role {
    if axiom.negated {
        return Role::Checks { early: None };
    }
    if let (Test::Empty, &Op::Binary(Binary::Difference, part, whole)) =
        (axiom.test, formula.op(axiom.relation))
    {
        let co = formula.node(Op::Order(CO));
        let inverse = formula.unary(Unary::Inverse, co);
        let either_way =
            [(co, inverse), (inverse, co)].map(|(a, b)| formula.binary(Binary::Union, a, b));
        if either_way.contains(&whole) && formula.nodes[part].is_fixed() {
            return Role::Orders(part);
        }
        if whole == co && formula.nodes[part].only_grows() {
            return Role::Forces(part);
        }
    }
    Role::Checks { early: Some(formula.bound(axiom.relation, false)) }
}
