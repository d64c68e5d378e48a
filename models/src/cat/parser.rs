//! The grammar of cat, with herd's precedences.

use std::rc::Rc;

use warplab_ptx::Name;
use warplab_ptx::syntax::MAX_NESTING;

use super::lexer::{self, Token};
use super::syntax::{
    Affix, Cases, Condition, Definitions, Error, Expression, File, Form, Infix, Pattern, Purpose,
    Span, Statement,
};
use crate::model::Test;

/// From loosest to tightest.
const INFIXES: [(&str, Infix); 6] = [
    ("|", Infix::Union),
    ("++", Infix::Add),
    (";", Infix::Sequence),
    ("\\", Infix::Difference),
    ("&", Infix::Intersection),
    ("*", Infix::Product),
];

const TESTS: [(&str, Test); 3] =
    [("acyclic", Test::Acyclic), ("irreflexive", Test::Irreflexive), ("empty", Test::Empty)];

type Parsed<T> = Result<T, Error>;

pub(super) fn parse(file: usize, text: &str) -> Parsed<File> {
    let mut parser = Parser { text, tokens: lexer::tokens(file, text)?, at: 0, depth: 0 };
    let architecture = parser.name().ok();
    while parser.at < 2 && matches!(parser.peek(0), Token::Name(_) | Token::Text(_)) {
        parser.at += 1;
    }
    let statements = parser.statements()?;
    match parser.peek(0) {
        Token::End => Ok(File { architecture, statements }),
        _ => Err(parser.expected("a statement, such as `let` or `acyclic`")),
    }
}

struct Parser<'a> {
    text: &'a str,
    tokens: Vec<(Token, Span)>,
    at: usize,
    depth: usize,
}

impl Parser<'_> {
    fn peek(&self, ahead: usize) -> &Token {
        self.tokens.get(self.at + ahead).map_or(&Token::End, |(token, _)| token)
    }

    fn span(&self) -> Span {
        self.tokens[self.at].1
    }

    fn sees(&self, word: &'static str) -> bool {
        *self.peek(0) == Token::Word(word)
    }

    fn takes(&mut self, word: &'static str) -> bool {
        let found = self.sees(word);
        self.at += usize::from(found);
        found
    }

    fn expected(&self, what: &str) -> Error {
        let span = self.span();
        match &self.text[span.start..span.end] {
            "" => Error::new(span, format!("expected {what}, but the file ends")),
            found => Error::new(span, format!("expected {what}, found `{found:.40}`")),
        }
    }

    fn expect(&mut self, word: &'static str) -> Parsed<()> {
        if self.takes(word) { Ok(()) } else { Err(self.expected(&format!("`{word}`"))) }
    }

    fn token(&mut self, what: &str, content: fn(&Token) -> Option<&Name>) -> Parsed<Name> {
        let name = content(self.peek(0)).cloned().ok_or_else(|| self.expected(what))?;
        self.at += 1;
        Ok(name)
    }

    fn name(&mut self) -> Parsed<Name> {
        self.token("a name", |token| if let Token::Name(name) = token { Some(name) } else { None })
    }

    fn tag(&mut self) -> Parsed<Name> {
        self.token("a tag", |token| if let Token::Tag(tag) = token { Some(tag) } else { None })
    }

    fn text(&mut self) -> Parsed<Name> {
        self.token("a name in quotes", |token| {
            if let Token::Text(text) = token { Some(text) } else { None }
        })
    }

    fn deepen(&mut self) -> Parsed<()> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Err(Error::new(
                self.span(),
                format!("nested deeper than the limit of {MAX_NESTING}"),
            ));
        }
        Ok(())
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        let depth = self.depth;
        self.deepen()?;
        let parsed = parse(self);
        self.depth = depth;
        parsed
    }

    fn separated<T>(
        &mut self,
        by: &'static str,
        item: impl Fn(&mut Self) -> Parsed<T>,
    ) -> Parsed<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.takes(by) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Items with commas between them, and the bracket that closes them.
    fn until<T>(
        &mut self,
        closer: &'static str,
        item: impl Fn(&mut Self) -> Parsed<T>,
    ) -> Parsed<Vec<T>> {
        let items = if self.sees(closer) { Vec::new() } else { self.separated(",", item)? };
        self.expect(closer).map(|()| items)
    }

    fn ended<T>(&mut self, item: T) -> Parsed<T> {
        self.expect("end").map(|()| item)
    }

    fn statements(&mut self) -> Parsed<Vec<Statement>> {
        self.nested(|parser| {
            let mut statements = Vec::new();
            while matches!(parser.peek(0), Token::Word(word) if !["end", "else", "||"].contains(word)) {
                parser.statement(&mut statements)?;
            }
            Ok(statements)
        })
    }

    fn block(&mut self, opener: &'static str) -> Parsed<Vec<Statement>> {
        self.expect(opener)?;
        self.statements().and_then(|body| self.ended(body))
    }

    fn statement(&mut self, statements: &mut Vec<Statement>) -> Parsed<()> {
        let statement = if self.takes("let") {
            let definitions = self.definitions()?;
            if self.sees("when") {
                return Err(Error::unsupported(self.span(), "`when` on a recursive definition"));
            }
            self.takes("in");
            Statement::Let(definitions)
        } else if self.takes("include") {
            let span = self.span();
            Statement::Include(self.text()?, span)
        } else if self.takes("show") || self.takes("unshow") || self.takes("debug") {
            return self.expression().and_then(|_| self.label()).map(|_| ());
        } else if self.takes("procedure") {
            self.takes("rec");
            Statement::Procedure(self.name()?, self.pattern()?, self.block("=")?.into())
        } else if self.takes("call") {
            Statement::Call { procedure: self.atom()?, argument: self.atom()?, name: self.label()? }
        } else if self.takes("enum") {
            let name = self.name()?;
            self.expect("=")?;
            self.takes("||");
            Statement::Enum(name, self.separated("||", Self::tag)?)
        } else if self.takes("forall") {
            Statement::Forall(self.name()?, self.after("in")?, self.block("do")?)
        } else if self.takes("with") {
            Statement::With(self.name()?, self.after("from")?)
        } else if self.takes("match") {
            let subject = self.expression()?;
            self.expect("with")?;
            Statement::Match(subject, self.cases(Self::statements)?)
        } else if self.takes("if") {
            let (holds, chosen) = (self.variants()?, self.statements()?);
            let otherwise = if self.takes("else") { self.statements()? } else { Vec::new() };
            statements.extend(if holds { chosen } else { otherwise });
            return self.expect("end");
        } else if self.sees("instructions") || self.sees("default") {
            let default = !self.takes("instructions") && self.takes("default");
            let (span, kind) = (self.span(), self.name()?);
            self.expect("[")?;
            Statement::Instructions { kind, span, tags: self.until("]", |p| p.infix(0))?, default }
        } else {
            self.check()?
        };
        statements.push(statement);
        Ok(())
    }

    fn check(&mut self) -> Parsed<Statement> {
        let purpose = match () {
            () if self.takes("flag") => Purpose::Flag,
            () if self.takes("undefined_unless") || self.takes("assert") => Purpose::FlagUnless,
            () => Purpose::Axiom,
        };
        let negated = self.takes("~");
        let Some((_, test)) = TESTS.into_iter().find(|(word, _)| self.takes(word)) else {
            return Err(self.expected("a statement, such as `let` or `acyclic`"));
        };
        Ok(Statement::Check {
            purpose,
            negated,
            test,
            relation: self.expression()?,
            name: self.label()?,
        })
    }

    fn label(&mut self) -> Parsed<Option<Name>> {
        self.takes("as").then(|| self.name()).transpose()
    }

    fn variants(&mut self) -> Parsed<bool> {
        let all = |parser: &mut Self| Ok(!parser.separated("&&", Self::variant)?.contains(&false));
        Ok(self.separated("||", all)?.contains(&true))
    }

    fn variant(&mut self) -> Parsed<bool> {
        self.nested(|parser| {
            if *parser.peek(0) == Token::Name("not".into()) {
                parser.at += 1;
                parser.variant().map(|holds| !holds)
            } else if parser.takes("(") {
                parser.variants().and_then(|holds| parser.expect(")").map(|()| holds))
            } else {
                parser.takes("variant");
                parser.text().map(|_| false)
            }
        })
    }

    fn binder(&mut self) -> Parsed<Option<Name>> {
        if self.takes("_") { Ok(None) } else { self.name().map(Some) }
    }

    fn pattern(&mut self) -> Parsed<Pattern> {
        if self.takes("(") {
            self.until(")", Self::binder)
        } else {
            self.separated(",", Self::binder)
        }
    }

    fn definitions(&mut self) -> Parsed<Definitions> {
        let recursive = self.takes("rec");
        let bindings = self.separated("and", |parser| {
            let (span, pattern) = (parser.span(), parser.pattern()?);
            if !matches!(parser.peek(0), Token::Name(_) | Token::Word("(" | "_")) {
                return Ok((pattern, parser.after("=")?));
            }
            let form = Form::Function(parser.pattern()?, parser.after("=")?);
            Ok((pattern, parser.since(span, form)))
        })?;
        Ok(Definitions { recursive, bindings: bindings.into() })
    }

    fn cases<T>(&mut self, body: impl Fn(&mut Self) -> Parsed<T>) -> Parsed<Cases<T>> {
        self.takes("||");
        let cases = self.separated("||", |parser| {
            let tag = if parser.takes("_") { None } else { Some(parser.tag()?) };
            parser.expect("->")?;
            Ok((tag, body(parser)?))
        })?;
        self.ended(cases)
    }

    fn since(&self, start: Span, form: Form) -> Expression {
        Expression {
            form: Rc::new(form),
            span: Span { end: self.tokens[self.at - 1].1.end, ..start },
        }
    }

    fn after(&mut self, word: &'static str) -> Parsed<Expression> {
        self.expect(word)?;
        self.expression()
    }

    fn expression(&mut self) -> Parsed<Expression> {
        self.nested(|parser| {
            let start = parser.span();
            let form = if parser.takes("let") {
                Form::Let(parser.definitions()?, parser.after("in")?)
            } else if parser.takes("fun") {
                Form::Function(parser.pattern()?, parser.after("->")?)
            } else if parser.takes("try") {
                Form::Try(parser.expression()?, parser.after("with")?)
            } else if parser.takes("if") {
                Form::If(parser.condition()?, parser.after("then")?, parser.after("else")?)
            } else if parser.takes("match") {
                parser.matching()?
            } else {
                match <[Expression; 1]>::try_from(parser.separated(",", |p| p.infix(0))?) {
                    Ok([only]) => return Ok(only),
                    Err(parts) => Form::Tuple(parts),
                }
            };
            Ok(parser.since(start, form))
        })
    }

    fn condition(&mut self) -> Parsed<Condition> {
        let start = self.at;
        if let Ok(holds) = self.variants() {
            return Ok(Condition::Constant(holds));
        }
        self.at = start;
        let left = self.expression()?;
        Ok(match () {
            () if self.sees("subset") => Condition::Subset(left, self.after("subset")?),
            () if self.sees("in") => Condition::Member(left, self.after("in")?),
            () => Condition::Equal(left, self.after("=")?),
        })
    }

    fn matching(&mut self) -> Parsed<Form> {
        let subject = self.expression()?;
        self.expect("with")?;
        self.takes("||");
        if matches!((self.peek(0), self.peek(1)), (Token::Tag(_), _) | (_, Token::Word("->"))) {
            return Ok(Form::MatchTag(subject, self.cases(Self::expression)?));
        }
        let when_empty = |parser: &mut Self| {
            parser.expect("{").and_then(|()| parser.expect("}"))?;
            parser.after("->")
        };
        let otherwise = |parser: &mut Self| {
            let first = parser.binder()?;
            if parser.sees("|") {
                return Err(Error::unsupported(
                    parser.span(),
                    "the pattern `before | one ++ after`",
                ));
            }
            parser.expect("++")?;
            Ok((vec![first, parser.binder()?], parser.after("->")?))
        };
        let (empty, (parts, other)) = if self.sees("{") {
            (when_empty(self)?, self.expect("||").and_then(|()| otherwise(self))?)
        } else {
            let other = otherwise(self)?;
            (self.expect("||").and_then(|()| when_empty(self))?, other)
        };
        self.ended(Form::MatchList { subject, empty, parts, other })
    }

    fn infix(&mut self, level: usize) -> Parsed<Expression> {
        let Some(&(word, infix)) = INFIXES.get(level) else { return self.affixed() };
        let start = self.span();
        match <[Expression; 1]>::try_from(self.separated(word, |parser| parser.infix(level + 1))?) {
            Ok([only]) => Ok(only),
            Err(operands) => Ok(self.since(start, Form::Infix(infix, operands))),
        }
    }

    fn starts_atom(&self, ahead: usize) -> bool {
        matches!(
            self.peek(ahead),
            Token::Name(_) | Token::Tag(_) | Token::Word("(" | "[" | "{" | "_" | "0" | "begin")
        )
    }

    fn affixed(&mut self) -> Parsed<Expression> {
        let (start, depth) = (self.span(), self.depth);
        if self.takes("~") {
            let operand = self.nested(Self::affixed)?;
            return Ok(self.since(start, Form::Affix(Affix::Complement, operand)));
        }
        let is_name = matches!(self.peek(0), Token::Name(_));
        let mut operand = self.atom()?;
        while is_name && self.starts_atom(0) {
            self.deepen()?;
            let argument = self.atom()?;
            operand = self.since(start, Form::Apply(operand, argument));
        }
        loop {
            // A star is a product if an operand follows; `~empty` starts the next statement.
            let is_product =
                self.starts_atom(1) || *self.peek(1) == Token::Word("~") && self.starts_atom(2);
            let affix = match () {
                () if !is_product && self.takes("*") => Affix::Star,
                () if self.takes("+") => Affix::Plus,
                () if self.takes("?") => Affix::Optional,
                () if !self.takes("^") => break,
                () if self.takes("+") => Affix::Plus,
                () if self.takes("*") => Affix::Star,
                () => self.expect("-1").map(|()| Affix::Inverse)?,
            };
            self.deepen()?;
            operand = self.since(start, Form::Affix(affix, operand));
        }
        self.depth = depth;
        Ok(operand)
    }

    fn atom(&mut self) -> Parsed<Expression> {
        let start = self.span();
        if !self.starts_atom(0) {
            return Err(self.expected("a set or a relation"));
        }
        self.at += 1;
        let form = match self.tokens[self.at - 1].0.clone() {
            Token::Name(name) => Form::Name(name),
            Token::Tag(tag) => Form::Tag(tag),
            Token::Word("_") => Form::Everything,
            Token::Word("0") => Form::Nothing,
            Token::Word("{") => {
                Form::List(self.nested(|parser| parser.until("}", |p| p.infix(0)))?)
            }
            Token::Word("(") if self.takes(")") => Form::Tuple(Vec::new()),
            Token::Word("[") => {
                let set = self.expression()?;
                self.expect("]").map(|()| Form::Affix(Affix::Identity, set))?
            }
            opener => {
                let inner = self.expression()?;
                self.expect(if opener == Token::Word("(") { ")" } else { "end" })?;
                // An error about a name underlines just the name.
                let is_name = matches!(*inner.form, Form::Name(_));
                let span = if is_name { inner.span } else { self.since(start, Form::Nothing).span };
                return Ok(Expression { span, ..inner });
            }
        };
        Ok(self.since(start, form))
    }
}
