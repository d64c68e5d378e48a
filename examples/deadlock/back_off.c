// Trying against the order is safe only if a failure gives up the first lock.
// With -DBUG: lock-cycle
#include <pthread.h>
#include <sched.h>

static pthread_mutex_t cache = PTHREAD_MUTEX_INITIALIZER, disk = PTHREAD_MUTEX_INITIALIZER;

static void *evict(void *unused) {
    pthread_mutex_lock(&disk);
    while (pthread_mutex_trylock(&cache) != 0) {
#ifdef BUG
        sched_yield();
#else
        pthread_mutex_unlock(&disk);
        sched_yield();
        pthread_mutex_lock(&disk);
#endif
    }
    pthread_mutex_unlock(&cache);
    pthread_mutex_unlock(&disk);
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, evict, NULL);
    pthread_mutex_lock(&cache);
    pthread_mutex_lock(&disk);
    pthread_mutex_unlock(&disk);
    pthread_mutex_unlock(&cache);
    return pthread_join(thread, NULL);
}
