// expect: undecided
// expect --grid 2 --block 2: safe
// expect -DNO_BARRIER: unsafe
__global__ void reverse(int *data) {
    __shared__ int tile[32];
    int at = blockIdx.x * blockDim.x + threadIdx.x;
    tile[threadIdx.x] = data[at];
#ifndef NO_BARRIER
    __syncthreads();
#endif
    data[at] = tile[blockDim.x - 1 - threadIdx.x];
}
