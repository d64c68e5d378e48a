//! Generates GPU litmus tests from cycles of relaxation edges.
