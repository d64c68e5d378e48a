//! The syntax tree of a cat file.

use std::rc::Rc;

use warplab_ptx::Name;

use crate::model::Test;

/// Bytes of one of the files that make up a model.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub file: usize,
    pub start: usize,
    pub end: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Error {
    pub span: Span,
    pub message: String,
    /// Whether `try` may catch it. Going on after a limit or a missing feature would change the
    /// model's meaning.
    pub is_catchable: bool,
}

impl Error {
    pub fn new(span: Span, message: impl Into<String>) -> Error {
        Error { span, message: message.into(), is_catchable: true }
    }

    pub fn fatal(span: Span, message: impl Into<String>) -> Error {
        Error { span, message: message.into(), is_catchable: false }
    }

    pub fn unsupported(span: Span, what: &str) -> Error {
        Error::fatal(span, format!("warplab does not support {what}"))
    }
}

#[derive(Clone)]
pub(super) struct Expression {
    pub form: Rc<Form>,
    pub span: Span,
}

pub(super) enum Form {
    Name(Name),
    Tag(Name),
    Nothing,
    Everything,
    List(Vec<Expression>),
    Tuple(Vec<Expression>),
    /// Two or more operands.
    Infix(Infix, Vec<Expression>),
    Affix(Affix, Expression),
    Apply(Expression, Expression),
    Function(Pattern, Expression),
    Let(Definitions, Expression),
    Try(Expression, Expression),
    If(Condition, Expression, Expression),
    MatchTag(Expression, Cases<Expression>),
    /// `match e with {} -> a || first ++ rest -> b end`
    MatchList {
        subject: Expression,
        empty: Expression,
        parts: Pattern,
        other: Expression,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Infix {
    Union,
    Add,
    Sequence,
    Difference,
    Intersection,
    Product,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Affix {
    Complement,
    Identity,
    Star,
    Plus,
    Optional,
    Inverse,
}

pub(super) enum Condition {
    Equal(Expression, Expression),
    Subset(Expression, Expression),
    Member(Expression, Expression),
    /// A test of herd's variants, none of which is set.
    Constant(bool),
}

/// One name takes a whole value, and any other number a tuple. `None` is `_`.
pub(super) type Pattern = Vec<Option<Name>>;

/// `None` is the default case.
pub(super) type Cases<T> = Vec<(Option<Name>, T)>;

#[derive(Clone)]
pub(super) struct Definitions {
    pub recursive: bool,
    pub bindings: Rc<[(Pattern, Expression)]>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Axiom,
    Flag,
    /// `undefined_unless` and `assert`: a flag for when the test fails.
    FlagUnless,
}

pub(super) enum Statement {
    Let(Definitions),
    Check {
        purpose: Purpose,
        negated: bool,
        test: Test,
        relation: Expression,
        name: Option<Name>,
    },
    Include(Name, Span),
    Procedure(Name, Pattern, Rc<[Statement]>),
    Call {
        procedure: Expression,
        argument: Expression,
        name: Option<Name>,
    },
    Enum(Name, Vec<Name>),
    Forall(Name, Expression, Vec<Statement>),
    With(Name, Expression),
    Match(Expression, Cases<Vec<Statement>>),
    /// A bell file's `instructions`, or its `default`.
    Instructions {
        kind: Name,
        span: Span,
        tags: Vec<Expression>,
        default: bool,
    },
}

pub(super) struct File {
    /// The word before the title, by which herd names an architecture.
    pub architecture: Option<Name>,
    pub statements: Vec<Statement>,
}
