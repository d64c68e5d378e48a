//! What a cat expression stands for while a model is compiled.

use std::rc::Rc;

use warplab_ptx::{Name, keywords};

use super::syntax::{Definitions, Error, Expression, Pattern, Statement};
use crate::formula::Id;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sort {
    Set,
    Relation,
}

keywords! {
    pub(super) enum Primitive {
        Domain = "domain",
        Range = "range",
        TagToScope = "tag2scope",
        TagToEvents = "tag2events",
        Linearisations = "linearisations",
        GenerateOrders = "generate_orders",
    }
}

#[derive(Clone)]
pub(super) enum Value {
    /// Without a sort, it can be either: it is empty, or being defined by `let rec`.
    Events(Id, Option<Sort>),
    Tag(Name),
    /// The events with a tag, which depend on declarations that may still be to come.
    Tagged(Name),
    /// The relation of a scope, which does too.
    Within(Name),
    Tuple(Rc<[Value]>),
    /// A set of anything but events.
    List(Rc<[Value]>),
    Function(Rc<Function>),
    Procedure(Rc<Procedure>),
    Primitive(Primitive),
    /// The total orders on a set, or on each location of it, that contain `base`.
    Orders {
        set: Id,
        base: Id,
        per_location: bool,
    },
    /// A definition that failed. As in herd, that matters only if it is used.
    Broken(Rc<Error>),
}

pub(super) struct Function {
    pub parameter: Pattern,
    pub body: Expression,
    pub scope: Scope,
    /// The `let rec` that defines it. Binding those names at each call avoids a cycle of `Rc`s.
    pub siblings: Option<Definitions>,
}

pub(super) struct Procedure {
    pub name: Name,
    pub parameter: Pattern,
    pub body: Rc<[Statement]>,
    pub scope: Scope,
}

/// Names and their values, innermost first.
#[derive(Clone, Default)]
pub(super) struct Scope(Option<Rc<Binding>>);

struct Binding {
    name: Name,
    value: Value,
    outer: Scope,
}

impl Scope {
    pub fn bind(&mut self, name: Name, value: Value) {
        let outer = std::mem::take(self);
        self.0 = Some(Rc::new(Binding { name, value, outer }));
    }

    pub fn entries(&self) -> impl Iterator<Item = (&Name, &Value)> {
        let bindings =
            std::iter::successors(self.0.as_deref(), |binding| binding.outer.0.as_deref());
        bindings.map(|binding| (&binding.name, &binding.value))
    }
}

/// Frees a long chain without recursing down it.
impl Drop for Scope {
    fn drop(&mut self) {
        while let Some(mut binding) = self.0.take().and_then(Rc::into_inner) {
            drop(binding.value);
            self.0 = binding.outer.0.take();
        }
    }
}

impl Value {
    pub fn describe(&self) -> &'static str {
        match self {
            Value::Events(_, Some(Sort::Set)) | Value::Tagged(_) => "a set of events",
            Value::Events(..) | Value::Within(_) | Value::Broken(_) => "a relation",
            Value::Tag(_) => "a tag",
            Value::Tuple(_) => "a tuple",
            Value::List(_) => "a set of values",
            Value::Function(_) | Value::Primitive(_) => "a function",
            Value::Procedure(_) => "a procedure",
            Value::Orders { .. } => "a set of orders",
        }
    }

    /// Whether the two are surely the same.
    pub fn is(&self, other: &Value) -> bool {
        match (self, other) {
            (Value::Events(a, _), Value::Events(b, _)) => a == b,
            (Value::Tag(a), Value::Tag(b)) => a == b,
            _ => false,
        }
    }
}
