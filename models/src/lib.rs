//! The cat language, the search over executions and the built-in memory models.
