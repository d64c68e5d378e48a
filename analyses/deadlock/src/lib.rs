//! Sound static deadlock analysis for C with pthreads.
