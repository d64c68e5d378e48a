// Compiled once. Each heading has a kernel's name and launch, and then what must be found.
#include <cassert>
#include <cuda/atomic>

__device__ int data, cells[8];
__device__ volatile int flag, first, second;
__device__ unsigned counter;

// case message: correct
__global__ void message(int *payload, cuda::atomic<int, cuda::thread_scope_device> *ready) {
    if (blockIdx.x == 0) { *payload = 7; ready->store(1, cuda::memory_order_release); return; }
    ready->wait(0, cuda::memory_order_acquire);
    assert(*payload == 7);
}

// case volatile_message: failed assertion, data race
__global__ void volatile_message() {
    if (blockIdx.x == 0) { data = 7; flag = 1; return; }
    while (!flag) {}
    assert(data == 7);
}

// case load_buffering_past_an_index: failed assertion
__global__ void load_buffering_past_an_index() {
    if (blockIdx.x == 0) { if (second) first = 1; return; }
    int index = first;
    ((volatile int *)cells)[index] = 1;
    second = 1;
    assert(index == 0);
}

// case shared_lock grid=1 block=3: correct
__global__ void shared_lock() {
    __shared__ int word, total;
    if (threadIdx.x == 0) word = total = 0;
    __syncthreads();
    cuda::atomic_ref<int, cuda::thread_scope_block> lock(word);
    while (lock.exchange(1, cuda::memory_order_acquire)) {}
    total++;
    lock.store(0, cuda::memory_order_release);
    __syncthreads();
    assert(total == blockDim.x);
}

template <bool waits> __device__ void reduce() {
    extern __shared__ int sums[];
    sums[threadIdx.x] = threadIdx.x;
    __syncthreads();
    for (int half = blockDim.x / 2; half; half /= 2) {
        if (threadIdx.x < half) sums[threadIdx.x] += sums[threadIdx.x + half];
        if (waits) __syncthreads();
    }
    assert(threadIdx.x || sums[0] == 6);
}
// case reduction grid=1 block=4: correct
__global__ void reduction() { reduce<true>(); }
// case hasty_reduction grid=1 block=4: failed assertion, data race
__global__ void hasty_reduction() { reduce<false>(); }

// case bystanders block=128: correct
__global__ void bystanders() {
    if (threadIdx.x == 40) cells[blockIdx.x] = 1;
    __syncthreads();
    if (threadIdx.x == 0) assert(cells[blockIdx.x] == 1);
}

// case barrier_behind_a_spin grid=1 block=2: hang
__global__ void barrier_behind_a_spin() {
    while (threadIdx.x == 1 && !flag) {}
    __syncthreads();
    flag = 1;
}

template <bool fences> __device__ void sequence() {
    if (blockIdx.x == 0) { flag = 1; __threadfence(); first = 1; second = 1; __threadfence(); flag = 2; return; }
    int version, a, b;
    do { version = flag; __threadfence(); a = first; b = second; if (fences) __threadfence(); } while (version != flag || version & 1);
    assert(a == b);
}
// case seqlock: correct
__global__ void seqlock() { sequence<true>(); }
// case seqlock_without_a_fence: failed assertion
__global__ void seqlock_without_a_fence() { sequence<false>(); }

// case work_queue: correct
__global__ void work_queue() { for (unsigned i; (i = atomicAdd(&counter, 1)) < 6;) cells[i] = i; }

struct Node { int value; Node *next; };
__device__ Node nodes[2];
__device__ unsigned long long top;
// case stack grid=3: correct
__global__ void stack() {
    if (blockIdx.x == 2) {
        Node *node = (Node *)atomicExch(&top, 0ull);
        __threadfence();
        for (; node; node = node->next) assert(node->value == 5);
        return;
    }
    Node *node = &nodes[blockIdx.x];
    node->value = 5;
    do { node->next = *(Node *volatile *)&top; __threadfence(); }
    while (atomicCAS(&top, (unsigned long long)node->next, (unsigned long long)node) != (unsigned long long)node->next);
}

__device__ __noinline__ void fill(int *all, int start) { for (int i = 0; i < 4; i++) all[i] = start + i; }
// case local_array: correct
__global__ void local_array() {
    int all[4];
    fill(all, 10);
    unsigned mine = atomicAdd(&counter, 1);
    assert(all[mine] == 10 + mine);
}

__device__ union { long long whole; int halves[2]; } pair;
// case two_sizes grid=1 block=2: correct
__global__ void two_sizes() {
    if (threadIdx.x == 0) pair.whole = 0x500000003;
    __syncthreads();
    assert(pair.halves[threadIdx.x] == 3 + 2 * threadIdx.x);
}

// case unknown_result_is_only_stored: correct
__global__ void unknown_result_is_only_stored(float *out) { out[blockIdx.x] = __expf(out[blockIdx.x]); }

// case unknown_result_is_tested_later grid=1 block=2: undecided at `__expf`
__global__ void unknown_result_is_tested_later(float *out) {
    if (threadIdx.x == 0) *out = __expf(*out);
    __syncthreads();
    assert(*out == 0);
}

// case bounded_poll: correct
__global__ void bounded_poll() {
    for (int i = 0; i < 5000; i++) if (flag) { data = 1; break; }
}

// case delay: correct
__global__ void delay() { for (volatile unsigned i = 0; i != 8000000; i += 2) {} }

// case endless_delay grid=1 seconds=1: undecided
__global__ void endless_delay() { for (volatile unsigned i = 0; i != 7; i += 2) {} }

// case missing_argument: undecided at `count`
__global__ void missing_argument(int count) { if (count > 1) data = 1; }

// case given_argument arg=2: data race
__global__ void given_argument(int count) { if (count > 1) data = 1; }

// case overrun: undecided at `cells`
__global__ void overrun() { cells[7 + atomicAdd(&counter, 1)] = 1; }

// case unwritten grid=1: undecided at `never`
__global__ void unwritten() { __shared__ volatile int never; data = never; }

// case unwritten_in_some_orders grid=1 block=2: undecided at `maybe`
__global__ void unwritten_in_some_orders() {
    __shared__ volatile int maybe;
    if (threadIdx.x == 1) data = maybe; else maybe = 1;
}

// case every_thread_fences block=3: correct
__global__ void every_thread_fences() {
    __shared__ bool is_last;
    cells[blockIdx.x * 3 + threadIdx.x] = 1;
    __threadfence();
    __syncthreads();
    if (threadIdx.x == 0) is_last = atomicAdd(&counter, 1) == 1;
    __syncthreads();
    if (is_last) { __threadfence(); assert(cells[threadIdx.x] + cells[3 + threadIdx.x] == 2); }
}

// case shuffle grid=1 block=2: undecided at `__shfl_sync`
__global__ void shuffle() { cells[threadIdx.x] = __shfl_sync(3, threadIdx.x, 0); }
