// The block and the grid of cooperative groups.
#pragma once
#pragma clang system_header

extern "C" __device__ int pthread_barrier_wait(void *);

namespace cooperative_groups {

struct thread_block {
    __WARPLAB_DEVICE static void sync() { __syncthreads(); }
    __WARPLAB_DEVICE static unsigned size() { return blockDim.x * blockDim.y * blockDim.z; }
    __WARPLAB_DEVICE static unsigned num_threads() { return size(); }
    __WARPLAB_DEVICE static unsigned thread_rank() {
        return (threadIdx.z * blockDim.y + threadIdx.y) * blockDim.x + threadIdx.x;
    }
    __WARPLAB_DEVICE static dim3 thread_index() { return dim3(threadIdx.x, threadIdx.y, threadIdx.z); }
    __WARPLAB_DEVICE static dim3 group_index() { return dim3(blockIdx.x, blockIdx.y, blockIdx.z); }
};

inline __device__ char grid_barrier;

struct grid_group {
    __WARPLAB_DEVICE static void sync() { pthread_barrier_wait(&grid_barrier); }
    __WARPLAB_DEVICE static unsigned long long size() {
        return 1ull * gridDim.x * gridDim.y * gridDim.z * thread_block::size();
    }
    __WARPLAB_DEVICE static unsigned long long num_threads() { return size(); }
    __WARPLAB_DEVICE static unsigned long long thread_rank() {
        return ((1ull * blockIdx.z * gridDim.y + blockIdx.y) * gridDim.x + blockIdx.x) * thread_block::size() +
               thread_block::thread_rank();
    }
};

__WARPLAB_DEVICE thread_block this_thread_block() { return {}; }
__WARPLAB_DEVICE grid_group this_grid() { return {}; }
template <class Group> __WARPLAB_DEVICE void sync(const Group &group) { group.sync(); }

} // namespace cooperative_groups
