// A method calls another that takes the same mutex, which therefore has to be recursive.
// With -DBUG: self-deadlock
#include <pthread.h>
#include <stdlib.h>

struct counter { pthread_mutex_t lock; int value; };

static int get(struct counter *counter) {
    pthread_mutex_lock(&counter->lock);
    int value = counter->value;
    pthread_mutex_unlock(&counter->lock);
    return value;
}

static void increment(struct counter *counter) {
    pthread_mutex_lock(&counter->lock);
    counter->value = get(counter) + 1;
    pthread_mutex_unlock(&counter->lock);
}

int main(void) {
    struct counter *counter = calloc(1, sizeof *counter);
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
#ifndef BUG
    pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_RECURSIVE);
#endif
    pthread_mutex_init(&counter->lock, &attributes);
    increment(counter);
}
