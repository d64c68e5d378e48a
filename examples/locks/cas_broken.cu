// The textbook spinlock. CUDA's legacy atomics are relaxed, and order nothing.
__device__ void lock(int *mutex) {
    while (atomicCAS(mutex, 0, 1) != 0) {}
}

__device__ void unlock(int *mutex) {
    atomicExch(mutex, 0);
}
