// The spinlock of He and Yu, "High-throughput transaction executions on graphics processors", as
// Poetzl's "Lock Correctness" analyses it (Fig. 2.12a). The fence comes after the release.
template <class Section> __device__ void with_lock(int *mutex, Section section) {
    bool served = false;
    while (!served) {
        if (atomicCAS(mutex, 0, 1) == 0) {
            served = true;
            section();
            *mutex = 0;
        }
        __threadfence();
    }
}
