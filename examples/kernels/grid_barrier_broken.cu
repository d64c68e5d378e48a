// A barrier across the grid, after which each thread reads the slot of a thread in the next CTA.
// It has no fences, and __syncthreads orders only within a CTA. Check it with --grid 2 --block 2.
#include <cassert>

__device__ unsigned arrived;
__device__ int slots[64];

__device__ void grid_barrier() {
    __syncthreads();
    if (threadIdx.x == 0) {
        atomicAdd(&arrived, 1);
        while (*(volatile unsigned *)&arrived < gridDim.x) {}
    }
    __syncthreads();
}

__global__ void exchange() {
    unsigned me = blockIdx.x * blockDim.x + threadIdx.x;
    slots[me] = 1;
    grid_barrier();
    assert(slots[(me + blockDim.x) % (gridDim.x * blockDim.x)] == 1);
}
