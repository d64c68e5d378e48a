// Test-and-test-and-set. The test acquires, but a thread that wins at once never gets to it.
#include <cuda/atomic>

using Flag = cuda::atomic_ref<int, cuda::thread_scope_device>;

__device__ void lock(int *mutex) {
    unsigned pause = 8;
    while (Flag(*mutex).exchange(1, cuda::memory_order_relaxed) != 0) {
        while (Flag(*mutex).load(cuda::memory_order_acquire) != 0) {
            __nanosleep(pause);
            if (pause < 256) pause *= 2;
        }
    }
}

__device__ void unlock(int *mutex) {
    Flag(*mutex).store(0, cuda::memory_order_release);
}
