//! Exact bitvector analyses of programs with nested locks.
