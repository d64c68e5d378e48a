// He and Yu's counter lock, as Poetzl's "Lock Correctness" analyses it (Fig. 2.14a). Transactions
// run in the order of their keys. Here each CTA has one key, and is the last to use it.
template <class Section> __device__ void with_lock(int *counter, Section section) {
    int key = blockIdx.x;
    bool served = false;
    while (!served) {
        volatile int turn = *counter;
        if (turn == key) {
            served = true;
            section();
            atomicAdd(counter, 1);
        }
        __threadfence();
    }
}
