// The queue lock of Mellor-Crummey and Scott, with one node for each CTA.
#include <cuda/atomic>

template <class T> using Atomic = cuda::atomic<T, cuda::thread_scope_device>;

struct Node {
    Atomic<Node *> next;
    Atomic<int> waiting;
};

struct Queue {
    Atomic<Node *> tail;
    Node nodes[16];
};

__device__ Node *lock(Queue *queue) {
    Node *mine = &queue->nodes[blockIdx.x];
    mine->next.store(nullptr, cuda::memory_order_relaxed);
    mine->waiting.store(1, cuda::memory_order_relaxed);
    Node *ahead = queue->tail.exchange(mine, cuda::memory_order_acq_rel);
    if (ahead) {
        ahead->next.store(mine, cuda::memory_order_release);
        while (mine->waiting.load(cuda::memory_order_acquire)) {}
    }
    return mine;
}

__device__ void unlock(Queue *queue, Node *mine) {
    Node *expected = mine, *behind;
    if (queue->tail.compare_exchange_strong(expected, nullptr, cuda::memory_order_release)) return;
    while (!(behind = mine->next.load(cuda::memory_order_acquire))) {}
    behind->waiting.store(0, cuda::memory_order_release);
}
