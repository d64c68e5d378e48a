// He and Yu's counter lock with the corrections of Poetzl's "Lock Correctness" (Fig. 2.14b).
// Each CTA has one key, so it can take the lock only once.
template <class Section> __device__ void with_lock(int *counter, Section section) {
    int key = blockIdx.x;
    bool served = false;
    while (!served) {
        int turn = atomicAdd(counter, 0);
        if (turn == key) {
            served = true;
            __threadfence();
            section();
            __threadfence();
            atomicAdd(counter, 1);
        }
    }
}
