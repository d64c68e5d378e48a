//! The end of a test: `locations`, `filter` and the condition.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::{cut, opt, value};
use nom::multi::{many0, separated_list1};
use nom::sequence::{delimited, preceded, terminated};
use warplab_ptx::Type;
use warplab_ptx::syntax::{
    Parsed, consumed, end, expected, fault, integer, keyword, limit_nesting, name, symbol,
};

use super::table::thread_name;
use crate::{Condition, Observable, Proposition, Quantifier, Term};

pub(super) struct Claim {
    pub shown: Vec<Observable>,
    pub filter: Option<Proposition>,
    pub condition: Condition,
}

/// Gives the type of an observable, or says why the test has no such thing.
pub(super) type TypeOf<'t> = &'t dyn Fn(&Observable) -> Result<Type, String>;

/// Whether a keyword of the claim comes next.
pub(super) fn starts_here(input: &str) -> bool {
    quantifier(input).is_ok() || keyword("locations").or(keyword("filter")).parse(input).is_ok()
}

/// The claim and the end of the file. A bare proposition is the thesis's way to write `exists`.
pub(super) fn claim<'a>(type_of: TypeOf<'_>, input: &'a str) -> Parsed<'a, Claim> {
    let grammar = Grammar { type_of };
    let item = terminated(|input| grammar.observable(input), opt(symbol(";")));
    let list = delimited(symbol("["), many0(item.map(|(observable, _)| observable)), symbol("]"));
    let (input, shown) = opt(preceded(keyword("locations"), cut(list))).parse(input)?;
    let (input, filter) =
        opt(preceded(keyword("filter"), cut(|input| grammar.implication(0, input))))
            .parse(input)?;
    let (input, written) = opt(quantifier).parse(input)?;
    let (input, condition) = if written.is_none() && shown.is_some() && end(input).is_ok() {
        (
            input,
            Condition { quantifier: Quantifier::Forall, proposition: Proposition::All(Vec::new()) },
        )
    } else {
        let (rest, proposition) = grammar.implication(0, input)?;
        (rest, Condition { quantifier: written.unwrap_or(Quantifier::Exists), proposition })
    };
    let (rest, _) = (opt(symbol(";")), end).parse(input)?;
    Ok((rest, Claim { shown: shown.unwrap_or_default(), filter, condition }))
}

fn quantifier(input: &str) -> Parsed<'_, Quantifier> {
    alt((
        value(Quantifier::Exists, keyword("exists")),
        value(Quantifier::NotExists, (symbol("~").or(keyword("not")), keyword("exists"))),
        value(Quantifier::Forall, keyword("forall")),
    ))
    .parse(input)
}

/// `0:`, `P0:` or `T0:`.
pub(super) fn thread_prefix(input: &str) -> Parsed<'_, usize> {
    terminated(integer.map(|number| number as usize).or(thread_name), symbol(":")).parse(input)
}

struct Grammar<'t> {
    type_of: TypeOf<'t>,
}

impl Grammar<'_> {
    fn implication<'a>(&self, depth: usize, input: &'a str) -> Parsed<'a, Proposition> {
        let unary = cut(|input| self.unary(depth, input));
        let conjunction =
            separated_list1(symbol("/\\").or(symbol("&&")), unary).map(Proposition::all);
        let (input, premise) = separated_list1(symbol("\\/").or(symbol("||")), conjunction)
            .map(Proposition::any)
            .parse(input)?;
        let (rest, conclusion) =
            opt(preceded(symbol("=>"), |input| self.implication(depth + 1, input))).parse(input)?;
        Ok((
            rest,
            match conclusion {
                Some(conclusion) => {
                    Proposition::Any(vec![Proposition::Not(Box::new(premise)), conclusion])
                }
                None => premise,
            },
        ))
    }

    fn unary<'a>(&self, depth: usize, input: &'a str) -> Parsed<'a, Proposition> {
        limit_nesting(input, depth)?;
        let negation = alt((symbol("~"), symbol("!"), keyword("not")));
        alt((
            preceded(negation, cut(|input| self.unary(depth + 1, input)))
                .map(|inner| Proposition::Not(Box::new(inner))),
            delimited(symbol("("), |input| self.implication(depth + 1, input), cut(symbol(")"))),
            keyword("true").map(|_| Proposition::All(Vec::new())),
            keyword("false").map(|_| Proposition::Any(Vec::new())),
            |input| self.comparison(input),
        ))
        .parse(input)
    }

    fn comparison<'a>(&self, input: &'a str) -> Parsed<'a, Proposition> {
        let (rest, (left, left_type)) =
            self.term(input, "a condition, such as `exists (1:r0=1)`")?;
        let mut relation = alt((symbol("=="), symbol("!="), symbol("<>"), symbol("=")));
        let (rest, relation) = relation.parse(rest)?;
        let (rest, (right, right_type)) = self.term(rest, "a value")?;
        let wrap = |term: Term, beside: Option<Type>| match (term, beside) {
            (Term::Constant(constant), Some(ty)) if ty.fits(constant) => {
                Ok(Term::Constant(ty.wrap(constant)))
            }
            (Term::Constant(constant), Some(ty)) => {
                Err(fault(consumed(input, rest), format!("{constant} does not fit in `.{ty}`")))
            }
            (term, _) => Ok(term),
        };
        let equal = Proposition::Equal(wrap(left, right_type)?, wrap(right, left_type)?);
        Ok((
            rest,
            if relation.starts_with('=') { equal } else { Proposition::Not(Box::new(equal)) },
        ))
    }

    fn term<'a>(&self, input: &'a str, what: &'static str) -> Parsed<'a, (Term, Option<Type>)> {
        if let (rest, Some((observable, ty))) = opt(|input| self.observable(input)).parse(input)? {
            return Ok((rest, (Term::Observed(observable), Some(ty))));
        }
        let (rest, constant) = opt(integer).parse(input)?;
        Ok((rest, (Term::Constant(constant.ok_or_else(|| expected(input, what))?), None)))
    }

    fn observable<'a>(&self, input: &'a str) -> Parsed<'a, (Observable, Type)> {
        let register = (thread_prefix, cut(name))
            .map(|(thread, name)| Observable::Register { thread, name: name.into() });
        let location = name
            .or(delimited(symbol("["), name, symbol("]")))
            .map(|name| Observable::Location(name.into()));
        let (rest, observable) = register.or(location).parse(input)?;
        let ty =
            (self.type_of)(&observable).map_err(|message| fault(consumed(input, rest), message))?;
        Ok((rest, (observable, ty)))
    }
}
