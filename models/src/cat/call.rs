//! Calls of a model's own functions and of those that are built in.

use warplab_ptx::Name;

use super::Compiler;
use super::expression::{Evaluated, bind, bind_functions, mismatch};
use super::syntax::{Expression, Span};
use super::value::{Primitive, Scope, Sort, Value};
use crate::base::{Base, Set, Tag};
use crate::formula::Unary;

impl Compiler {
    pub(super) fn apply(
        &mut self,
        scope: &Scope,
        function: &Expression,
        argument: &Expression,
    ) -> Evaluated {
        let (applied, value) = (self.evaluate(scope, function)?, self.evaluate(scope, argument)?);
        self.apply_value(&applied, value, function.span, argument.span)
    }

    fn apply_value(
        &mut self,
        applied: &Value,
        value: Value,
        callee: Span,
        span: Span,
    ) -> Evaluated {
        match applied {
            Value::Function(function) => {
                let mut inner = function.scope.clone();
                function.siblings.iter().for_each(|siblings| bind_functions(&mut inner, siblings));
                bind(&mut inner, &function.parameter, value, span)?;
                self.evaluate(&inner, &function.body).map_err(|error| self.blame(error, span))
            }
            Value::Primitive(primitive) => self.primitive(*primitive, &value, span),
            _ => Err(mismatch(callee, "a function", applied)),
        }
    }

    fn primitive(&mut self, primitive: Primitive, argument: &Value, span: Span) -> Evaluated {
        match (primitive, argument) {
            (Primitive::Domain | Primitive::Range, _) => {
                let (relation, _) = self.events(argument, Some(Sort::Relation), span)?;
                let unary =
                    if primitive == Primitive::Domain { Unary::Domain } else { Unary::Range };
                Ok(Value::Events(self.formula.unary(unary, relation), Some(Sort::Set)))
            }
            (Primitive::TagToEvents, Value::Tag(tag)) => Ok(self.tagged(tag)),
            (Primitive::TagToScope, Value::Tag(tag)) => Ok(Value::Within(tag.clone())),
            (Primitive::TagToEvents | Primitive::TagToScope, _) => {
                Err(mismatch(span, "a tag", argument))
            }
            (_, Value::Tuple(parts)) if parts.len() == 2 => Ok(Value::Orders {
                set: self.events(&parts[0], Some(Sort::Set), span)?.0,
                base: self.events(&parts[1], Some(Sort::Relation), span)?.0,
                per_location: primitive == Primitive::GenerateOrders,
            }),
            _ => Err(mismatch(span, "a set with a relation", argument)),
        }
    }

    pub(super) fn tagged(&mut self, name: &Name) -> Value {
        let tag = self.tags.iter().find(|tag| tag.name == *name).cloned();
        let tag = tag.unwrap_or_else(|| Tag { name: name.clone(), ..Tag::default() });
        Value::Events(self.formula.set(Set::Tagged(tag)), Some(Sort::Set))
    }

    /// A scope holds whatever a narrower one does, so a test's tree may leave levels out.
    pub(super) fn within(&mut self, tag: Name, span: Span) -> Value {
        let (mut names, mut next) = (vec![tag], 0);
        while let (Some(name), Some(narrower)) = (names.get(next).cloned(), self.narrower.take()) {
            // `narrower` has no case for the narrowest scope.
            let inner = self.apply_value(&narrower, Value::Tag(name), span, span);
            self.narrower = Some(narrower);
            for item in inner
                .and_then(|inner| self.items_of(inner, span))
                .iter()
                .flat_map(|items| items.iter())
            {
                match item {
                    Value::Tag(tag) if !names.contains(tag) => names.push(tag.clone()),
                    _ => {}
                }
            }
            next += 1;
        }
        Value::Events(self.formula.base(Base::WithinNamed(names)), Some(Sort::Relation))
    }
}
