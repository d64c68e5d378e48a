// expect: unsafe
// expect -DFIXED: safe
// `volatile` does not make an increment atomic.
#include <pthread.h>

#ifdef FIXED
_Atomic int hits;
#else
volatile int hits;
#endif

static void *count(void *unused) {
    hits++;
    return unused;
}

int main(void) {
    pthread_t helper;
    pthread_create(&helper, NULL, count, NULL);
    count(NULL);
    return pthread_join(helper, NULL);
}
