// A reader-writer lock. The word counts the readers, or is -1 while a writer holds it.
__device__ void lock(int *word) {
    while (atomicCAS(word, 0, -1) != 0) {}
    __threadfence();
}

__device__ void unlock(int *word) {
    __threadfence();
    atomicExch(word, 0);
}

__device__ void lock_shared(int *word) {
    int readers;
    do {
        readers = *(volatile int *)word;
    } while (readers < 0 || atomicCAS(word, readers, readers + 1) != readers);
    __threadfence();
}

__device__ void unlock_shared(int *word) {
    __threadfence();
    atomicSub(word, 1);
}
