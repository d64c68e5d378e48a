//! Thread refinement, trace matching and compiler testing.
