// expect --max-nodes 40000: safe
// expect -DTYPE=PTHREAD_MUTEX_NORMAL --max-nodes 40000: unsafe
// expect -DLEAK --max-nodes 40000: unsafe
// expect -DRECURSE: undecided
#include <pthread.h>
#include <stdlib.h>
#ifndef TYPE
#define TYPE PTHREAD_MUTEX_RECURSIVE
#endif

pthread_mutex_t lock;
long count;

static void add(int amount) {
    pthread_mutex_lock(&lock);
    count += amount;
#ifdef RECURSE
    if (rand()) add(amount);
#endif
    pthread_mutex_unlock(&lock);
}

void *work(void *unused) {
    int nested = rand();
    if (nested) pthread_mutex_lock(&lock);
    for (int i = 0; i < 100000; i++) add(i);
#ifdef LEAK
    if (rand()) return NULL;
#endif
    if (nested) pthread_mutex_unlock(&lock);
    return NULL;
}

int main(void) {
    pthread_t a, b;
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_settype(&attributes, TYPE);
    pthread_mutex_init(&lock, &attributes);
    count = 1;
    pthread_create(&a, NULL, work, NULL);
    pthread_create(&b, NULL, work, NULL);
    pthread_join(a, NULL);
    pthread_join(b, NULL);
    return count;
}
