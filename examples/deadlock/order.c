// Two threads take two mutexes, in the same order or in opposite orders.
// With -DBUG: lock-cycle
#include <pthread.h>

static pthread_mutex_t accounts = PTHREAD_MUTEX_INITIALIZER, journal = PTHREAD_MUTEX_INITIALIZER;

static void with_both(pthread_mutex_t *outer, pthread_mutex_t *inner) {
    pthread_mutex_lock(outer);
    pthread_mutex_lock(inner);
    pthread_mutex_unlock(inner);
    pthread_mutex_unlock(outer);
}

static void *auditor(void *unused) {
#ifdef BUG
    with_both(&journal, &accounts);
#else
    with_both(&accounts, &journal);
#endif
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, auditor, NULL);
    with_both(&accounts, &journal);
    return pthread_join(thread, NULL);
}
