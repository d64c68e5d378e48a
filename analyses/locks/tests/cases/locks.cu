// Each case is compiled on its own. Its heading has its options, and then what must be found.

// case block_fences: stale value, future value, race on the protected data
__device__ void lock(int *m) { while (atomicCAS(m, 0, 1)) {} __threadfence_block(); }
__device__ void unlock(int *m) { __threadfence_block(); atomicExch(m, 0); }

// case block_fences_in_one_block across=warp: correct
__device__ void lock(int *m) { while (atomicCAS_block(m, 0, 1)) {} __threadfence_block(); }
__device__ void unlock(int *m) { __threadfence_block(); atomicExch_block(m, 0); }

// case device_fences_across_gpus across=gpu: stale value, future value, race on the protected data
__device__ void lock(int *m) { while (atomicCAS_system(m, 0, 1)) {} __threadfence(); }
__device__ void unlock(int *m) { __threadfence(); atomicExch_system(m, 0); }

// case plain_release: race on the lock's state, never acquires
__device__ void lock(int *m) { while (atomicCAS(m, 0, 1)) {} __threadfence(); }
__device__ void unlock(int *m) { __threadfence(); *m = 0; }

// case ticket_that_serves_one_round rounds=2: never acquires
struct Ticket { unsigned next; volatile unsigned now; };
__device__ void lock(Ticket *t) { unsigned mine = atomicAdd(&t->next, 1); while (t->now != mine) {} __threadfence(); }
__device__ void unlock(Ticket *t) { __threadfence(); t->now = 1; }

// case lock_for_two threads=3: mutual exclusion violated, race on the protected data, never acquires
struct Ticket { unsigned next; volatile unsigned now; };
__device__ void lock(Ticket *t) { unsigned mine = atomicAdd(&t->next, 1) & 1; while (t->now != mine) {} __threadfence(); }
__device__ void unlock(Ticket *t) { __threadfence(); t->now = 1; }

// case spin_in_assembly rounds=2: correct
__device__ void lock(unsigned *m) {
    asm volatile("{ .reg .pred p; .reg .b32 old;\n AGAIN: atom.acquire.gpu.exch.b32 old,[%0],1;\n"
                 "setp.ne.u32 p,old,0; @p bra AGAIN; }" ::"l"(m) : "memory");
}
__device__ void unlock(unsigned *m) { asm volatile("red.release.gpu.and.b32 [%0],0;" ::"l"(m) : "memory"); }

// case semaphore: correct
#include <cuda/semaphore>
using Semaphore = cuda::counting_semaphore<cuda::thread_scope_device, 4>;
__device__ void lock_init(Semaphore *s) { new (s) Semaphore(1); }
__device__ void lock(Semaphore *s) { s->acquire(); }
__device__ void unlock(Semaphore *s) { s->release(); }

// case semaphore_of_two: mutual exclusion violated, race on the protected data
#include <cuda/semaphore>
using Semaphore = cuda::counting_semaphore<cuda::thread_scope_device, 4>;
__device__ void lock_init(Semaphore *s) { new (s) Semaphore(2); }
__device__ void lock(Semaphore *s) { s->acquire(); }
__device__ void unlock(Semaphore *s) { s->release(); }

// case array_lock threads=3: correct
struct Slots { unsigned tail; volatile int go[1024]; };
__device__ void lock_init(Slots *s) { for (int i = 0; i < 1024; i++) s->go[i] = i == 0; }
__device__ unsigned lock(Slots *s) { unsigned i = atomicAdd(&s->tail, 1) % 1024; while (!s->go[i]) {} __threadfence(); return i; }
__device__ void unlock(Slots *s, unsigned i) { s->go[i] = 0; __threadfence(); s->go[(i + 1) % 1024] = 1; }

// case peterson: correct
struct Peterson { volatile int wants[2], turn; };
__device__ void lock(Peterson *p) {
    int other = 1 - blockIdx.x;
    p->wants[blockIdx.x] = 1; __threadfence(); p->turn = other; __threadfence();
    while (p->wants[other] && p->turn == other) {}
    __threadfence();
}
__device__ void unlock(Peterson *p) { __threadfence(); p->wants[blockIdx.x] = 0; }

// case peterson_with_one_fence: mutual exclusion violated, race on the protected data
struct Peterson { volatile int wants[2], turn; };
__device__ void lock(Peterson *p) {
    int other = 1 - blockIdx.x;
    p->wants[blockIdx.x] = 1; p->turn = other; __threadfence();
    while (p->wants[other] && p->turn == other) {}
    __threadfence();
}
__device__ void unlock(Peterson *p) { __threadfence(); p->wants[blockIdx.x] = 0; }

// case members_with_back_off type=Mutex: correct
struct Mutex {
    int word;
    unsigned spins;
    __device__ __noinline__ bool try_lock() { return atomicCAS(&word, 0, 1) == 0; }
    __device__ void lock() {
        unsigned tries = 0;
        while (!try_lock()) for (long long start = clock64(), n = ++tries; clock64() - start < n;) {}
        __threadfence();
        spins += tries;
    }
    __device__ void unlock() { __threadfence(); atomicExch(&word, 0); }
};

// case spin_and_then_sleep: correct
__device__ void lock(int *m) {
    for (int i = 0; i < 5000; i++) if (atomicCAS(m, 0, 1) == 0) { __threadfence(); return; }
    while (atomicCAS(m, 0, 1)) __nanosleep(100);
    __threadfence();
}
__device__ void unlock(int *m) { __threadfence(); atomicExch(m, 0); }

// case slow_path_without_a_fence: stale value, future value, race on the protected data
__device__ void lock(int *m) {
    for (int i = 0; i < 100; i++) if (atomicCAS(m, 0, 1) == 0) { __threadfence(); return; }
    while (atomicCAS(m, 0, 1)) __nanosleep(100);
}
__device__ void unlock(int *m) { __threadfence(); atomicExch(m, 0); }

// case gives_up: mutual exclusion violated, race on the protected data
__device__ void lock(int *m) { for (int n = 0; atomicCAS(m, 0, 1) && ++n < 1000;) {} __threadfence(); }
__device__ void unlock(int *m) { __threadfence(); atomicExch(m, 0); }

// case forgets_the_fence_after_a_long_wait: stale value, future value, race on the protected data
__device__ void lock(int *m) { int n = 0; while (atomicCAS(m, 0, 1)) __nanosleep(++n); if (n < 50) __threadfence(); }
__device__ void unlock(int *m) { __threadfence(); atomicExch(m, 0); }

// case gives_up_by_the_clock: undecided at line 3
__device__ void lock(int *m) {
    while (atomicCAS(m, 0, 1))
        if (clock64() > 1000000) break;
    __threadfence();
}
__device__ void unlock(int *m) { __threadfence(); atomicExch(m, 0); }

// case alternates_and_is_never_released unroll=2: undecided at line 2
__device__ void lock(int *m) {
    for (unsigned n = 0; n++ % 100 ? (*(volatile int *)m, true) : atomicCAS(m, 0, 1);) {}
    __threadfence();
}
__device__ void unlock(int *m) { __threadfence(); }

// case tries_only_once: never acquires
template <class F> __device__ void with_lock(int *m, F body) {
    if (atomicCAS(m, 0, 1) == 0) { __threadfence(); body(); __threadfence(); atomicExch(m, 0); }
}

// case retries_with_visible_writes unroll=2: undecided at line 1
__device__ void lock(int *m) { while (atomicAdd(m, 1) != 0) atomicSub(m, 1); __threadfence(); }
__device__ void unlock(int *m) { __threadfence(); atomicSub(m, 1); }
