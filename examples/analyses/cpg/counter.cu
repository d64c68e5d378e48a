// expect: safe
// expect -DEARLY_READ: unsafe
// expect -DBLOCK_LOCK: unsafe
__device__ int word, total;

__global__ void add(int amount) {
#ifdef BLOCK_LOCK
    __shared__ int word;
#endif
#ifdef EARLY_READ
    amount += total;
#endif
    while (atomicCAS(&word, 0, 1) != 0) {}
    __threadfence();
    total += amount;
    __threadfence();
    atomicExch(&word, 0);
}
