//! Checks CUDA locks and small kernels under the PTX memory model.
