// A ticket lock, which serves threads in the order of their arrival.
#include <cuda/atomic>

struct TicketLock {
    cuda::atomic<unsigned, cuda::thread_scope_device> issued, served;
};

__device__ unsigned lock(TicketLock *self) {
    unsigned ticket = self->issued.fetch_add(1, cuda::memory_order_relaxed);
    while (self->served.load(cuda::memory_order_acquire) != ticket) {}
    return ticket;
}

__device__ void unlock(TicketLock *self, unsigned ticket) {
    self->served.store(ticket + 1, cuda::memory_order_release);
}
