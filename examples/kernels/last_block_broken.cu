// A reduction in one launch: each CTA publishes its part, and the last to finish adds them up.
// The parts are released, but the last CTA does not acquire them.
#include <cassert>

__device__ unsigned done;

__global__ void sum(float *parts, float *total) {
    __shared__ bool is_last;
    if (threadIdx.x == 0) {
        parts[blockIdx.x] = 0.5f;
        __threadfence();
        is_last = atomicInc(&done, gridDim.x - 1) == gridDim.x - 1;
    }
    __syncthreads();
    if (is_last && threadIdx.x == blockDim.x - 1) {
        float all = 0;
        for (unsigned part = 0; part < gridDim.x; part++) all += parts[part];
        assert(all == 0.5f * gridDim.x);
        *total = all;
    }
}
