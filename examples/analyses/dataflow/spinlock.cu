__device__ int word, owner;

__global__ void claim(int *out) {
    while (atomicExch(&word, 1) != 0) {}
    int before = owner; // reaches: initial nobody
    owner = blockIdx.x; // defines somebody
    out[blockIdx.x] = before;
    owner = -1; // defines nobody
    atomicExch(&word, 0);
    out[0] = owner; // reaches: somebody nobody
}
