// Short names for the programs in the .txt files.
#ifdef BUG
#define EITHER(good, bad) bad
#else
#define EITHER(good, bad) good
#endif

#ifdef __CUDACC__
__device__ int a, b, c, data;
__device__ void take(int *word) { while (atomicCAS(word, 0, 1) != 0) {} __threadfence(); }
__device__ void give(int *word) { __threadfence(); atomicExch(word, 0); }
#else
#define _GNU_SOURCE
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

typedef pthread_mutex_t mutex;
#define FREE PTHREAD_MUTEX_INITIALIZER
#define lock pthread_mutex_lock
#define trylock pthread_mutex_trylock
#define unlock pthread_mutex_unlock
#define init(m) pthread_mutex_init(m, 0)
#define touch(m) (lock(m), unlock(m))
#define nest(outer, inner) (lock(outer), touch(inner), unlock(outer))
#define THREAD(name) void *name(void *arg)
#define start(handle, routine, argument) pthread_create(&handle, 0, routine, (void *)(argument))
#define join(handle) pthread_join(handle, 0)
#define REPEAT(i, count) for (long i = 0; i < (count); i++)
#define MAIN int main(int argc, char **argv)

static mutex a = FREE, b = FREE, c = FREE, gate = FREE;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static pthread_t t, u, v, many[64];
static THREAD(ab) { nest(&a, &b); return 0; }
static THREAD(ba) { nest(&b, &a); return 0; }
#endif
