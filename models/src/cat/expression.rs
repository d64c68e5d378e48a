//! Evaluates expressions. Functions and tags are used up here; sets and relations become formulas.

use std::rc::Rc;

use warplab_ptx::{Name, suggest};

use super::Compiler;
use super::syntax::{
    Affix, Cases, Condition, Definitions, Error, Expression, Form, Infix, Pattern, Span,
};
use super::value::{Function, Scope, Sort, Value};
use crate::base::Set;
use crate::formula::{Binary, Id, MAX_RECURSION_NESTING, Op, Unary};

const MAX_FORMULA_DEPTH: usize = 1000;
const MAX_FORMULA_NODES: usize = 50_000;
const MAX_LIST: usize = 1000;

/// Primitives of herd that have no counterpart here.
const LACKING: [&str; 17] = [
    "classes",
    "classes-loc",
    "partition",
    "cross",
    "co_locs",
    "lift",
    "delift",
    "deliftinter",
    "bisimulation",
    "fromto",
    "tag2fenced",
    "tag2level",
    "loc2events",
    "different-values",
    "fail",
    "iico_data",
    "iico_ctrl",
];

pub(super) type Evaluated<T = Value> = Result<T, Error>;

pub(super) fn mismatch(span: Span, wanted: &str, found: &Value) -> Error {
    Error::new(span, format!("this is {}, but {wanted} is needed here", found.describe()))
}

pub(super) fn bind(
    scope: &mut Scope,
    pattern: &Pattern,
    value: Value,
    span: Span,
) -> Evaluated<()> {
    let parts: Vec<Value> = match value {
        _ if pattern.len() == 1 => vec![value],
        Value::Broken(_) => vec![value; pattern.len()],
        Value::Tuple(parts) if parts.len() == pattern.len() => parts.to_vec(),
        _ => return Err(mismatch(span, &format!("a tuple of {}", pattern.len()), &value)),
    };
    for (name, part) in pattern.iter().zip(parts) {
        name.iter().for_each(|name| scope.bind(name.clone(), part.clone()));
    }
    Ok(())
}

pub(super) fn bind_functions(scope: &mut Scope, definitions: &Definitions) {
    let outer = scope.clone();
    for (names, definition) in definitions.bindings.iter() {
        if let ([Some(name)], Form::Function(parameter, body)) = (&names[..], &*definition.form) {
            let (parameter, body, siblings) =
                (parameter.clone(), body.clone(), Some(definitions.clone()));
            let function = Function { parameter, body, scope: outer.clone(), siblings };
            scope.bind(name.clone(), Value::Function(Rc::new(function)));
        }
    }
}

fn list(mut items: Vec<Value>, span: Span) -> Evaluated {
    if items.len() > MAX_LIST {
        return Err(Error::fatal(span, format!("a set has at most {MAX_LIST} values")));
    }
    for index in (0..items.len()).rev() {
        if items[..index].iter().any(|earlier| earlier.is(&items[index])) {
            items.remove(index);
        }
    }
    Ok(Value::List(items.into()))
}

impl Compiler {
    pub(super) fn evaluate(&mut self, scope: &Scope, expression: &Expression) -> Evaluated {
        let span = expression.span;
        let value =
            self.spend(span, |compiler| compiler.evaluate_form(scope, &expression.form, span))?;
        match value {
            Value::Broken(error) => Err((*error).clone()),
            Value::Tagged(tag) => Ok(self.tagged(&tag)),
            Value::Within(tag) => Ok(self.within(tag, span)),
            Value::Events(id, _) if self.formula.nodes[id].depth > MAX_FORMULA_DEPTH => {
                Err(Error::fatal(span, format!("this is over {MAX_FORMULA_DEPTH} operations deep")))
            }
            _ if self.formula.nodes.len() > MAX_FORMULA_NODES => Err(Error::fatal(
                span,
                format!("a model has at most {MAX_FORMULA_NODES} operations"),
            )),
            _ => Ok(value),
        }
    }

    fn evaluate_all(&mut self, scope: &Scope, items: &[Expression]) -> Evaluated<Vec<Value>> {
        items.iter().map(|item| self.evaluate(scope, item)).collect()
    }

    fn evaluate_form(&mut self, scope: &Scope, form: &Form, span: Span) -> Evaluated {
        match form {
            Form::Name(name) => self.look_up(scope, name, span),
            Form::Tag(tag) => Ok(Value::Tag(tag.clone())),
            Form::Nothing => Ok(Value::Events(self.formula.node(Op::Empty), None)),
            Form::Everything => Ok(Value::Events(self.formula.set(Set::All), Some(Sort::Set))),
            Form::List(items) => list(self.evaluate_all(scope, items)?, span),
            Form::Tuple(items) => Ok(Value::Tuple(self.evaluate_all(scope, items)?.into())),
            Form::Infix(infix, operands) => self.infix(scope, *infix, operands, span),
            Form::Affix(affix, operand) => self.affix(scope, *affix, operand),
            Form::Apply(function, argument) => self.apply(scope, function, argument),
            Form::Function(parameter, body) => {
                let (parameter, body, scope) = (parameter.clone(), body.clone(), scope.clone());
                Ok(Value::Function(Rc::new(Function { parameter, body, scope, siblings: None })))
            }
            Form::Let(definitions, body) => {
                let mut inner = scope.clone();
                self.define(&mut inner, definitions)?;
                self.evaluate(&inner, body)
            }
            Form::Try(first, second) => match self.evaluate(scope, first) {
                Err(error) if error.is_catchable => self.evaluate(scope, second),
                outcome => outcome,
            },
            Form::If(condition, yes, no) => self.conditional(scope, condition, yes, no),
            Form::MatchTag(subject, cases) => {
                self.case(scope, subject, cases).and_then(|body| self.evaluate(scope, body))
            }
            Form::MatchList { subject, empty, parts, other } => {
                match &self.items(scope, subject)?[..] {
                    [] => self.evaluate(scope, empty),
                    [first, rest @ ..] => {
                        let mut inner = scope.clone();
                        let pair = Value::Tuple([first.clone(), Value::List(rest.into())].into());
                        bind(&mut inner, parts, pair, span)?;
                        self.evaluate(&inner, other)
                    }
                }
            }
        }
    }

    fn look_up(&self, scope: &Scope, name: &Name, span: Span) -> Evaluated {
        if let Some((_, value)) = scope.entries().find(|(known, _)| *known == name) {
            return Ok(value.clone());
        }
        if LACKING.contains(&name.as_str()) {
            let error = Error::unsupported(span, &format!("herd's `{name}`"));
            return Err(Error { is_catchable: true, ..error });
        }
        let may_be_tag = name.starts_with(char::is_uppercase) && name.contains(char::is_lowercase);
        let hint = match may_be_tag && self.tags.is_empty() {
            true => "; if it is the set of a tag, the model needs its bell file".to_owned(),
            false => suggest(name, scope.entries().map(|(known, _)| known)),
        };
        Err(Error::new(span, format!("`{name}` is not defined{hint}")))
    }

    /// A set of events or a relation, which must be of the `wanted` sort if there is one.
    pub(super) fn events(
        &mut self,
        value: &Value,
        wanted: Option<Sort>,
        span: Span,
    ) -> Evaluated<(Id, Option<Sort>)> {
        match *value {
            Value::Events(id, sort) if sort.is_none() || wanted.is_none() || sort == wanted => {
                Ok((id, sort.or(wanted)))
            }
            Value::List(ref items) if items.is_empty() => {
                Ok((self.formula.node(Op::Empty), wanted))
            }
            _ if wanted == Some(Sort::Set) => Err(mismatch(span, "a set of events", value)),
            _ => Err(mismatch(span, "a relation", value)),
        }
    }

    /// The members of a set of values. A tag counts as the set of itself.
    pub(super) fn items(&mut self, scope: &Scope, subject: &Expression) -> Evaluated<Rc<[Value]>> {
        let value = self.evaluate(scope, subject)?;
        self.items_of(value, subject.span)
    }

    pub(super) fn items_of(&self, value: Value, span: Span) -> Evaluated<Rc<[Value]>> {
        match value {
            Value::List(items) => Ok(items),
            Value::Tag(_) => Ok([value].into()),
            Value::Events(id, _) if *self.formula.op(id) == Op::Empty => Ok([].into()),
            Value::Events(..) | Value::Orders { .. } => {
                Err(Error::unsupported(span, &format!("taking {} apart", value.describe())))
            }
            _ => Err(mismatch(span, "a set of values", &value)),
        }
    }

    pub(super) fn case<'c, T>(
        &mut self,
        scope: &Scope,
        subject: &Expression,
        cases: &'c Cases<T>,
    ) -> Evaluated<&'c T> {
        let value = self.evaluate(scope, subject)?;
        let Value::Tag(tag) = &value else { return Err(mismatch(subject.span, "a tag", &value)) };
        let found = cases.iter().find(|(pattern, _)| pattern.as_ref().is_none_or(|p| p == tag));
        let missing = || Error::new(subject.span, format!("no case matches `'{tag}`"));
        found.map(|(_, body)| body).ok_or_else(missing)
    }

    fn infix(
        &mut self,
        scope: &Scope,
        infix: Infix,
        operands: &[Expression],
        span: Span,
    ) -> Evaluated {
        let mut values = self.evaluate_all(scope, operands)?;
        let is_list = |value: &Value| {
            matches!(value, Value::Tag(_))
                || matches!(value, Value::List(items) if !items.is_empty())
        };
        let (binary, mut sort) = match infix {
            Infix::Add => {
                let last = values.remove(values.len() - 1);
                values.extend(self.items_of(last, span)?.iter().cloned());
                return list(values, span);
            }
            Infix::Union | Infix::Intersection | Infix::Difference
                if values.iter().any(is_list) =>
            {
                return self.combine_lists(infix, values, span);
            }
            Infix::Union => (Binary::Union, None),
            Infix::Intersection => (Binary::Intersection, None),
            Infix::Difference => (Binary::Difference, None),
            Infix::Sequence => (Binary::Sequence, Some(Sort::Relation)),
            Infix::Product if operands.len() > 2 => {
                return Err(Error::new(span, "a product has two operands"));
            }
            Infix::Product => (Binary::Product, Some(Sort::Set)),
        };
        let mut result = None;
        for (value, operand) in values.iter().zip(operands) {
            let id;
            (id, sort) = self.events(value, sort, operand.span)?;
            result = Some(result.map_or(id, |left| self.formula.binary(binary, left, id)));
        }
        let sort = if infix == Infix::Product { Some(Sort::Relation) } else { sort };
        Ok(Value::Events(result.unwrap_or_else(|| self.formula.node(Op::Empty)), sort))
    }

    fn combine_lists(&self, infix: Infix, values: Vec<Value>, span: Span) -> Evaluated {
        let mut result: Vec<Value> = Vec::new();
        for (index, value) in values.into_iter().enumerate() {
            let items = self.items_of(value, span)?;
            if index == 0 || infix == Infix::Union {
                result.extend(items.iter().cloned());
            } else if result.iter().all(|kept| matches!(kept, Value::Tag(_))) {
                result.retain(|kept| {
                    items.iter().any(|item| item.is(kept)) == (infix == Infix::Intersection)
                });
            } else {
                return Err(Error::unsupported(span, "comparing the members of sets of relations"));
            }
        }
        list(result, span)
    }

    fn affix(&mut self, scope: &Scope, affix: Affix, operand: &Expression) -> Evaluated {
        let wanted = match affix {
            Affix::Complement => None,
            Affix::Identity => Some(Sort::Set),
            _ => Some(Sort::Relation),
        };
        let value = self.evaluate(scope, operand)?;
        let (id, sort) = self.events(&value, wanted, operand.span)?;
        let formula = &mut self.formula;
        let identity = formula.set(Set::All);
        let result = match affix {
            Affix::Complement if sort == Some(Sort::Set) || matches!(value, Value::List(_)) => {
                return Ok(Value::Events(
                    formula.binary(Binary::Difference, identity, id),
                    Some(Sort::Set),
                ));
            }
            Affix::Complement => {
                let all = formula.all_pairs();
                formula.binary(Binary::Difference, all, id)
            }
            Affix::Identity => id,
            Affix::Inverse => formula.unary(Unary::Inverse, id),
            Affix::Plus => formula.unary(Unary::Closure, id),
            Affix::Optional => formula.binary(Binary::Union, identity, id),
            Affix::Star => {
                let closure = formula.unary(Unary::Closure, id);
                formula.binary(Binary::Union, identity, closure)
            }
        };
        Ok(Value::Events(result, Some(Sort::Relation)))
    }

    fn conditional(
        &mut self,
        scope: &Scope,
        condition: &Condition,
        yes: &Expression,
        no: &Expression,
    ) -> Evaluated {
        let (left, right) = match condition {
            Condition::Constant(holds) => {
                return self.evaluate(scope, if *holds { yes } else { no });
            }
            Condition::Equal(left, right)
            | Condition::Subset(left, right)
            | Condition::Member(left, right) => (left, right),
        };
        let (a, b) = (self.evaluate(scope, left)?, self.evaluate(scope, right)?);
        let both_ways = matches!(condition, Condition::Equal(..));
        let is_events = |value: &Value| matches!(*value, Value::Events(id, _) if *self.formula.op(id) != Op::Empty);
        if !is_events(&a) && !is_events(&b) {
            let (a, b) = (self.items_of(a, left.span)?, self.items_of(b, right.span)?);
            if !a.is_empty()
                && !b.is_empty()
                && !a.iter().chain(&*b).all(|v| matches!(v, Value::Tag(_)))
            {
                return Err(Error::unsupported(
                    left.span,
                    "comparing the members of sets of relations",
                ));
            }
            let within = |a: &[Value], b: &[Value]| a.iter().all(|x| b.iter().any(|y| x.is(y)));
            return self.evaluate(
                scope,
                if within(&a, &b) && (!both_ways || within(&b, &a)) { yes } else { no },
            );
        }
        if matches!(condition, Condition::Member(..)) {
            return Err(Error::unsupported(left.span, "`in` on events or relations"));
        }
        let (a, sort) = self.events(&a, None, left.span)?;
        let (b, _) = self.events(&b, sort, right.span)?;
        let (when_so, otherwise) = (self.evaluate(scope, yes)?, self.evaluate(scope, no)?);
        let (when_so, sort) = self.events(&when_so, None, yes.span)?;
        let (otherwise, sort) = self.events(&otherwise, sort, no.span)?;
        // `differs` is every pair if the condition fails, and otherwise empty.
        let formula = &mut self.formula;
        let (all, mut excess) = (formula.all_pairs(), formula.binary(Binary::Difference, a, b));
        if both_ways {
            let lacking = formula.binary(Binary::Difference, b, a);
            excess = formula.binary(Binary::Union, excess, lacking);
        }
        let spread = formula.binary(Binary::Sequence, all, excess);
        let differs = formula.binary(Binary::Sequence, spread, all);
        let when_so = formula.binary(Binary::Difference, when_so, differs);
        let otherwise = formula.binary(Binary::Intersection, otherwise, differs);
        Ok(Value::Events(formula.binary(Binary::Union, when_so, otherwise), sort))
    }

    pub(super) fn define(&mut self, scope: &mut Scope, definitions: &Definitions) -> Evaluated<()> {
        let bindings = &definitions.bindings;
        let is_function =
            |(_, body): &(Pattern, Expression)| matches!(*body.form, Form::Function(..));
        if definitions.recursive && bindings.iter().all(is_function) {
            bind_functions(scope, definitions);
            return Ok(());
        }
        let values: Vec<Evaluated> = if definitions.recursive {
            self.recursion_level += 1;
            let solved = self.solve(scope, bindings);
            self.recursion_level -= 1;
            solved.map_or_else(
                |error| vec![Err(error); bindings.len()],
                |all| all.into_iter().map(Ok).collect(),
            )
        } else {
            bindings.iter().map(|(_, body)| self.evaluate(scope, body)).collect()
        };
        for ((pattern, body), value) in bindings.iter().zip(values) {
            let value = match value {
                Err(error) if self.is_exhausted() => return Err(error),
                value => value.unwrap_or_else(|error| Value::Broken(Rc::new(error))),
            };
            bind(scope, pattern, value, body.span)?;
        }
        Ok(())
    }

    fn solve(
        &mut self,
        scope: &Scope,
        bindings: &[(Pattern, Expression)],
    ) -> Evaluated<Vec<Value>> {
        let (level, mut inner) = (self.recursion_level - 1, scope.clone());
        if level >= MAX_RECURSION_NESTING {
            let message =
                format!("`let rec` is nested deeper than the limit of {MAX_RECURSION_NESTING}");
            return Err(Error::fatal(bindings[0].1.span, message));
        }
        let variables: Vec<Id> = bindings.iter().map(|_| self.formula.variable(level)).collect();
        for ((pattern, body), &variable) in bindings.iter().zip(&variables) {
            bind(&mut inner, pattern, Value::Events(variable, None), body.span)?;
        }
        let (mut equations, mut sorts) = (Vec::new(), Vec::new());
        for ((_, body), variable) in bindings.iter().zip(variables) {
            let value = self.evaluate(&inner, body)?;
            let (id, sort) = self.events(&value, None, body.span)?;
            equations.push((variable, id));
            sorts.push(sort);
        }
        let solutions = self.formula.solve(level, equations).into_iter().zip(sorts);
        Ok(solutions.map(|(id, sort)| Value::Events(id, sort)).collect())
    }
}
