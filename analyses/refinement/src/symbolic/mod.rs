//! Machine integers with unknowns, and a search for values that make a condition true.
//!
//! Terms are shared and kept in a normal form, so that most equal values are the same term.
//! What is left goes to a SAT solver, bit by bit.

mod arithmetic;
mod circuit;
mod model;
mod path;
mod solver;
mod term;

pub use model::Model;
pub use solver::{OutOfTime, Solver};
pub use term::{FALSE, Node, TRUE, Term, Terms, address_of, variable_at};
