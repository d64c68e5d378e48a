// libcu++'s semaphores. A binary one is a word that is taken by compare-and-swap.
#pragma once
#pragma clang system_header
#include <cuda/atomic>

namespace cuda {

template <thread_scope = thread_scope_system, ptrdiff_t Most = 0x7fffffff> struct counting_semaphore {
    int __units;
    __WARPLAB_BOTH constexpr counting_semaphore(ptrdiff_t units = 0) : __units(units) {}
    __WARPLAB_BOTH bool try_acquire() {
        if constexpr (Most == 1) {
            return __sync_bool_compare_and_swap(&__units, 1, 0);
        } else {
            int seen = __atomic_load_n(&__units, __ATOMIC_SEQ_CST);
            return seen > 0 && __sync_bool_compare_and_swap(&__units, seen, seen - 1);
        }
    }
    __WARPLAB_BOTH void acquire() {
        while (!try_acquire()) {}
    }
    __WARPLAB_BOTH void release(ptrdiff_t units = 1) {
        if constexpr (Most == 1) __atomic_store_n(&__units, 1, __ATOMIC_SEQ_CST);
        else __atomic_fetch_add(&__units, units, __ATOMIC_SEQ_CST);
    }
};

template <thread_scope Scope = thread_scope_system> using binary_semaphore = counting_semaphore<Scope, 1>;

namespace std {
using binary_semaphore = cuda::binary_semaphore<>;
}

} // namespace cuda
