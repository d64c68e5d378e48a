//! Concurrent program graphs by Kronecker algebra.
