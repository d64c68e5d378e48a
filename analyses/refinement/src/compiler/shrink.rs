//! The threads that are one step simpler than a given one.

use super::thread::{Expr, Statement};

/// `items` with the one at `at` replaced.
fn replaced<T: Clone>(items: &[T], at: usize, with: &[T]) -> Vec<T> {
    [&items[..at], with, &items[at + 1..]].concat()
}

/// The greatest cuts come first.
pub fn simpler_blocks(block: &[Statement]) -> Vec<Vec<Statement>> {
    let mut simpler = Vec::new();
    for (at, statement) in block.iter().enumerate() {
        let others = simpler_statements(statement);
        simpler.extend(others.iter().map(|statements| replaced(block, at, statements)));
    }
    simpler.sort_by_cached_key(|block| format!("{block:?}").len());
    simpler
}

fn simpler_statements(statement: &Statement) -> Vec<Vec<Statement>> {
    use Statement::*;
    let (mut simpler, mut changed) = (vec![Vec::new()], Vec::new());
    let (values, blocks) =
        (|it| simpler_values(it).into_iter(), |it| simpler_blocks(it).into_iter());
    match statement {
        Assign(to, operator, value) => {
            changed.extend((*operator != "=").then(|| Assign(to.clone(), "=", value.clone())));
            changed.extend(values(value).map(|value| Assign(to.clone(), operator, value)));
            changed.extend(
                simpler_parts(to).into_iter().map(|to| Assign(to, operator, value.clone())),
            );
        }
        If(test, yes, no) => {
            simpler.extend([yes.clone(), no.clone()]);
            changed.extend(values(test).map(|test| If(test, yes.clone(), no.clone())));
            changed.extend(blocks(yes).map(|yes| If(test.clone(), yes, no.clone())));
            changed.extend(blocks(no).map(|no| If(test.clone(), yes.clone(), no)));
        }
        For(turns, body) => {
            simpler.push(body.clone());
            changed.extend(values(turns).map(|turns| For(turns, body.clone())));
            changed.extend(blocks(body).map(|body| For(turns.clone(), body)));
        }
        Locked(lock, body) => {
            simpler.push(body.clone());
            changed.extend(blocks(body).map(|body| Locked(*lock, body)));
        }
        Leave(test, keyword) => changed.extend(values(test).map(|test| Leave(test, keyword))),
    }
    simpler.extend(changed.into_iter().map(|statement| vec![statement]));
    simpler
}

fn simpler_values(expr: &Expr) -> Vec<Expr> {
    let operands = match expr {
        Expr::Number(_) => return Vec::new(),
        Expr::Binary(_, operands) => &operands[..],
        Expr::Choice(operands) => &operands[..],
        _ => &[],
    };
    [&[Expr::Number(0), Expr::Number(1)], operands, &simpler_parts(expr)].concat()
}

/// The same kind of expression, with one operand simpler.
fn simpler_parts(expr: &Expr) -> Vec<Expr> {
    fn each<const N: usize>(operands: &[Expr; N]) -> impl Iterator<Item = Box<[Expr; N]>> {
        (0..N).flat_map(move |at| {
            simpler_values(&operands[at]).into_iter().map(move |operand| {
                let mut operands = operands.clone();
                operands[at] = operand;
                Box::new(operands)
            })
        })
    }
    match expr {
        Expr::Element(array, index) => {
            simpler_values(index).into_iter().map(|it| Expr::Element(array, it.into())).collect()
        }
        Expr::Binary(operator, operands) => {
            each(operands).map(|it| Expr::Binary(operator, it)).collect()
        }
        Expr::Choice(operands) => each(operands).map(Expr::Choice).collect(),
        _ => Vec::new(),
    }
}
