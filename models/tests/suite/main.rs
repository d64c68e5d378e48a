//! One binary, because each costs a link.

mod cat;
mod common;
mod herd;
mod loops;
mod naive;
mod programs;
mod ptx;
