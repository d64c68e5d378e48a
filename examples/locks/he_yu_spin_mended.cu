// He and Yu's spinlock with the corrections of Poetzl's "Lock Correctness" (Fig. 2.12b).
template <class Section> __device__ void with_lock(int *mutex, Section section) {
    bool served = false;
    while (!served) {
        if (atomicCAS(mutex, 0, 1) == 0) {
            served = true;
            __threadfence();
            section();
            __threadfence();
            atomicExch(mutex, 0);
        }
    }
}
