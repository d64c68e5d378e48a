//! The front end of the source analyses: C and CUDA, through LLVM IR, as a control-flow automaton.
