#include <assert.h>

__device__ int word, seats, inside, highest;

__global__ void book(int wanted) {
    assert(threadIdx.x < blockDim.x); // proved
    while (atomicCAS(&word, 0, 1) != 0) {}
    assert(++inside == 1); // proved
    if (seats < 64) seats++;
    inside--;
    atomicExch(&word, 0);
    atomicMax(&highest, threadIdx.x % 32);
    assert(seats >= 1 && seats <= 64);    // proved
    assert(highest >= 0 && highest < 32); // proved
    if (wanted) assert(inside == 0);      // unproved
}
