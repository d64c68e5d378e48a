// The CUDA language under sequential consistency. Host functions are only declared, because host
// code is parsed and never analysed.
#pragma once
#pragma clang system_header

#define __CUDACC__ 1
#define __host__ __attribute__((host))
#define __device__ __attribute__((device))
#define __global__ __attribute__((global))
#define __shared__ __attribute__((shared))
#define __constant__ __attribute__((constant))
#define __managed__ __attribute__((device))
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
#if __clang_major__ < 15
#define __noinline__
#endif

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

// Without debug information, a function is reported at the line that calls it.
#define __WARPLAB_DEVICE __device__ inline __attribute__((nodebug))
#define __WARPLAB_BOTH __host__ __device__ inline __attribute__((nodebug))

#define __WARPLAB_VECTORS(name, T)                                          \
    struct name##2 { T x, y; };                                             \
    struct name##3 { T x, y, z; };                                          \
    struct name##4 { T x, y, z, w; };                                       \
    __WARPLAB_BOTH name##2 make_##name##2(T x, T y) { return {x, y}; }      \
    __WARPLAB_BOTH name##3 make_##name##3(T x, T y, T z) { return {x, y, z}; } \
    __WARPLAB_BOTH name##4 make_##name##4(T x, T y, T z, T w) { return {x, y, z, w}; }
__WARPLAB_VECTORS(int, int)
__WARPLAB_VECTORS(uint, unsigned)
__WARPLAB_VECTORS(uchar, unsigned char)
__WARPLAB_VECTORS(float, float)
__WARPLAB_VECTORS(double, double)

struct dim3 {
    unsigned x, y, z;
    __WARPLAB_BOTH constexpr dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}
};

#include <__clang_cuda_builtin_vars.h>

template <class T> struct __warplab_same { typedef T type; };
#define __WARPLAB_ATOMIC(name, operation)                                                          \
    template <class T> __WARPLAB_DEVICE T name(T *address, typename __warplab_same<T>::type value) { \
        return operation(address, value, __ATOMIC_SEQ_CST);                                        \
    }
#define __WARPLAB_ATOMICS(scope)                                                                   \
    __WARPLAB_ATOMIC(atomicAdd##scope, __atomic_fetch_add)                                         \
    __WARPLAB_ATOMIC(atomicSub##scope, __atomic_fetch_sub)                                         \
    __WARPLAB_ATOMIC(atomicAnd##scope, __atomic_fetch_and)                                         \
    __WARPLAB_ATOMIC(atomicOr##scope, __atomic_fetch_or)                                           \
    __WARPLAB_ATOMIC(atomicXor##scope, __atomic_fetch_xor)                                         \
    __WARPLAB_ATOMIC(atomicMin##scope, __atomic_fetch_min)                                         \
    __WARPLAB_ATOMIC(atomicMax##scope, __atomic_fetch_max)                                         \
    __WARPLAB_ATOMIC(atomicExch##scope, __atomic_exchange_n)                                       \
    __WARPLAB_DEVICE float atomicExch##scope(float *address, float value) {                        \
        __atomic_exchange(address, &value, &value, __ATOMIC_SEQ_CST);                              \
        return value;                                                                              \
    }                                                                                              \
    template <class T>                                                                             \
    __WARPLAB_DEVICE T atomicCAS##scope(T *address, typename __warplab_same<T>::type expected,     \
                                        typename __warplab_same<T>::type value) {                  \
        return __sync_val_compare_and_swap(address, expected, value);                              \
    }                                                                                              \
    __WARPLAB_DEVICE unsigned atomicInc##scope(unsigned *address, unsigned limit) {                \
        if (limit == ~0u) return __atomic_fetch_add(address, 1, __ATOMIC_SEQ_CST);                 \
        return __nvvm_atom_inc_gen_ui(address, limit);                                             \
    }                                                                                              \
    __WARPLAB_DEVICE unsigned atomicDec##scope(unsigned *address, unsigned limit) {                \
        return __nvvm_atom_dec_gen_ui(address, limit);                                             \
    }
__WARPLAB_ATOMICS()
__WARPLAB_ATOMICS(_block)
__WARPLAB_ATOMICS(_system)

__WARPLAB_DEVICE void __threadfence() { __nvvm_membar_gl(); }
__WARPLAB_DEVICE void __threadfence_block() { __nvvm_membar_cta(); }
__WARPLAB_DEVICE void __threadfence_system() { __nvvm_membar_sys(); }
__WARPLAB_DEVICE int __syncthreads_count(int flag) { return __nvvm_bar0_popc(flag); }
__WARPLAB_DEVICE int __syncthreads_and(int flag) { return __nvvm_bar0_and(flag); }
__WARPLAB_DEVICE int __syncthreads_or(int flag) { return __nvvm_bar0_or(flag); }
__WARPLAB_DEVICE void __syncwarp(unsigned = ~0u) { __nvvm_bar_sync(1); }
__WARPLAB_DEVICE void __nanosleep(unsigned) {}
__WARPLAB_DEVICE void __trap() { __builtin_trap(); }

extern "C" __device__ long __VERIFIER_nondet_long();
__WARPLAB_DEVICE long long clock64() { return __VERIFIER_nondet_long(); }
__WARPLAB_DEVICE long clock() { return __VERIFIER_nondet_long(); }
__WARPLAB_DEVICE unsigned __activemask() { return __VERIFIER_nondet_long(); }
__WARPLAB_DEVICE unsigned __ballot_sync(unsigned, int) { return __VERIFIER_nondet_long(); }
__WARPLAB_DEVICE int __any_sync(unsigned, int) { return __VERIFIER_nondet_long(); }
__WARPLAB_DEVICE int __all_sync(unsigned, int) { return __VERIFIER_nondet_long(); }
#define __WARPLAB_SHUFFLE(name) \
    template <class T> __WARPLAB_DEVICE T name(unsigned, T, int, int = 32) { return T(__VERIFIER_nondet_long()); }
__WARPLAB_SHUFFLE(__shfl_sync)
__WARPLAB_SHUFFLE(__shfl_up_sync)
__WARPLAB_SHUFFLE(__shfl_down_sync)
__WARPLAB_SHUFFLE(__shfl_xor_sync)

template <class T> __WARPLAB_DEVICE T __ldg(const T *address) { return *address; }
template <class T> __WARPLAB_DEVICE T __ldcg(const T *address) { return *address; }
template <class A, class B> __WARPLAB_BOTH auto min(A a, B b) { return a < b ? a : b; }
template <class A, class B> __WARPLAB_BOTH auto max(A a, B b) { return a < b ? b : a; }
__WARPLAB_DEVICE int __popc(unsigned bits) { return __builtin_popcount(bits); }
__WARPLAB_DEVICE int __ffs(int bits) { return __builtin_ffs(bits); }
__WARPLAB_DEVICE int __clz(int bits) { return bits ? __builtin_clz(bits) : 32; }
__WARPLAB_DEVICE int __float_as_int(float value) { return __builtin_bit_cast(int, value); }
__WARPLAB_DEVICE float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
__WARPLAB_DEVICE long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
__WARPLAB_DEVICE double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

// Intrinsics whose results no analysis follows.
#define __WARPLAB_OPAQUE(T, name) \
    template <class... Arguments> __WARPLAB_DEVICE T name(Arguments...) { return T(__VERIFIER_nondet_long()); }
#define __WARPLAB_FLOAT(name) __WARPLAB_OPAQUE(float, __##name)
#define __WARPLAB_INT(name) __WARPLAB_OPAQUE(int, __##name)
__WARPLAB_FLOAT(expf) __WARPLAB_FLOAT(logf) __WARPLAB_FLOAT(log2f) __WARPLAB_FLOAT(powf) __WARPLAB_FLOAT(sinf)
__WARPLAB_FLOAT(cosf) __WARPLAB_FLOAT(fdividef) __WARPLAB_FLOAT(saturatef) __WARPLAB_FLOAT(fadd_rn)
__WARPLAB_FLOAT(fmul_rn) __WARPLAB_FLOAT(fmaf_rn) __WARPLAB_FLOAT(frcp_rn) __WARPLAB_FLOAT(fsqrt_rn)
__WARPLAB_FLOAT(int2float_rn) __WARPLAB_INT(float2int_rn) __WARPLAB_INT(float2int_rz) __WARPLAB_INT(popcll)
__WARPLAB_INT(ffsll) __WARPLAB_INT(clzll) __WARPLAB_INT(mul24) __WARPLAB_INT(mulhi) __WARPLAB_INT(umul24)
__WARPLAB_INT(umulhi) __WARPLAB_INT(brev) __WARPLAB_INT(byte_perm) __WARPLAB_INT(match_any_sync)
__WARPLAB_INT(reduce_add_sync) __WARPLAB_INT(reduce_min_sync) __WARPLAB_INT(reduce_max_sync)
__WARPLAB_DEVICE unsigned __float_as_uint(float value) { return __builtin_bit_cast(unsigned, value); }
__WARPLAB_DEVICE float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }
template <class T> __WARPLAB_DEVICE T __ldcv(const T *address) { return *(const volatile T *)address; }
template <class T> __WARPLAB_DEVICE void __stcg(T *address, typename __warplab_same<T>::type value) { *address = value; }

#define __WARPLAB_UNARY(name) __device__ double name(double); __device__ float name##f(float);
#define __WARPLAB_BINARY(name) __device__ double name(double, double); __device__ float name##f(float, float);
extern "C" {
__WARPLAB_UNARY(sqrt) __WARPLAB_UNARY(rsqrt) __WARPLAB_UNARY(exp) __WARPLAB_UNARY(log)
__WARPLAB_UNARY(log2) __WARPLAB_UNARY(sin) __WARPLAB_UNARY(cos) __WARPLAB_UNARY(tan)
__WARPLAB_UNARY(tanh) __WARPLAB_UNARY(fabs) __WARPLAB_UNARY(floor) __WARPLAB_UNARY(ceil)
__WARPLAB_UNARY(round) __WARPLAB_BINARY(pow) __WARPLAB_BINARY(fmin) __WARPLAB_BINARY(fmax)
__WARPLAB_BINARY(fmod) __WARPLAB_BINARY(atan2) __WARPLAB_BINARY(hypot)
__WARPLAB_UNARY(exp2) __WARPLAB_UNARY(log10) __WARPLAB_UNARY(cbrt) __WARPLAB_UNARY(erf) __WARPLAB_UNARY(trunc)
__WARPLAB_UNARY(rint) __WARPLAB_UNARY(asin) __WARPLAB_UNARY(acos) __WARPLAB_UNARY(atan)
__device__ double fma(double, double, double);
__device__ float fmaf(float, float, float);
__device__ int abs(int);
__device__ int printf(const char *, ...);
__device__ void *malloc(size_t);
__device__ void free(void *);
__device__ void *memcpy(void *, const void *, size_t);
__device__ void *memset(void *, int, size_t);
}

enum cudaError { cudaSuccess };
enum cudaMemcpyKind {
    cudaMemcpyHostToHost, cudaMemcpyHostToDevice, cudaMemcpyDeviceToHost, cudaMemcpyDeviceToDevice, cudaMemcpyDefault
};
enum cudaDeviceAttr { cudaDevAttrMultiProcessorCount, cudaDevAttrCooperativeLaunch, cudaDevAttrMaxThreadsPerBlock };
typedef cudaError cudaError_t;
typedef struct CUstream_st *cudaStream_t;
typedef struct CUevent_st *cudaEvent_t;
struct cudaDeviceProp {
    char name[256];
    size_t totalGlobalMem, sharedMemPerBlock;
    int major, minor, warpSize, multiProcessorCount, maxThreadsPerBlock, maxThreadsPerMultiProcessor;
};
const char *cudaGetErrorString(cudaError_t);
const char *cudaGetErrorName(cudaError_t);
extern "C" int cudaConfigureCall(dim3, dim3, size_t = 0, cudaStream_t = 0);
extern "C" unsigned __cudaPushCallConfiguration(dim3, dim3, size_t = 0, cudaStream_t = 0);
#define __WARPLAB_HOST(name) template <class... Arguments> cudaError_t cuda##name(Arguments &&...);
__WARPLAB_HOST(Malloc) __WARPLAB_HOST(MallocManaged) __WARPLAB_HOST(MallocHost) __WARPLAB_HOST(HostAlloc)
__WARPLAB_HOST(Free) __WARPLAB_HOST(FreeHost) __WARPLAB_HOST(Memset) __WARPLAB_HOST(MemsetAsync)
__WARPLAB_HOST(Memcpy) __WARPLAB_HOST(MemcpyAsync) __WARPLAB_HOST(MemcpyToSymbol)
__WARPLAB_HOST(MemcpyFromSymbol) __WARPLAB_HOST(GetSymbolAddress) __WARPLAB_HOST(GetLastError)
__WARPLAB_HOST(PeekAtLastError) __WARPLAB_HOST(DeviceSynchronize) __WARPLAB_HOST(DeviceReset)
__WARPLAB_HOST(SetDevice) __WARPLAB_HOST(GetDevice) __WARPLAB_HOST(GetDeviceCount)
__WARPLAB_HOST(GetDeviceProperties) __WARPLAB_HOST(StreamCreate) __WARPLAB_HOST(StreamDestroy)
__WARPLAB_HOST(StreamSynchronize) __WARPLAB_HOST(EventCreate) __WARPLAB_HOST(EventDestroy)
__WARPLAB_HOST(EventRecord) __WARPLAB_HOST(EventSynchronize) __WARPLAB_HOST(EventElapsedTime)
__WARPLAB_HOST(DeviceGetAttribute) __WARPLAB_HOST(LaunchCooperativeKernel) __WARPLAB_HOST(LaunchKernel)
__WARPLAB_HOST(OccupancyMaxActiveBlocksPerMultiprocessor) __WARPLAB_HOST(MallocAsync) __WARPLAB_HOST(FreeAsync)
__WARPLAB_HOST(StreamWaitEvent) __WARPLAB_HOST(ThreadSynchronize) __WARPLAB_HOST(MemGetInfo)

#include <assert.h>
