// A thread must not wait at a barrier with a lock that the rest of its block needs.
// With -DBUG: wait-holding-lock
__device__ int word, total;

__global__ void add(const int *values) {
    while (atomicCAS(&word, 0, 1) != 0) {}
    __threadfence();
    total += values[blockIdx.x * blockDim.x + threadIdx.x];
#ifdef BUG
    __syncthreads();
#endif
    __threadfence();
    atomicExch(&word, 0);
    __syncthreads();
}
