//! Invariants for any number of threads.
