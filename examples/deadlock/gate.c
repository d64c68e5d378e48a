// Opposite orders are harmless under a common lock, unless both hold it only for reading.
// With -DBUG: lock-cycle
#include <pthread.h>

static pthread_rwlock_t tree = PTHREAD_RWLOCK_INITIALIZER;
static pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;

static void *rotate(void *unused) {
#ifdef BUG
    pthread_rwlock_rdlock(&tree);
#else
    pthread_rwlock_wrlock(&tree);
#endif
    pthread_mutex_lock(&right);
    pthread_mutex_lock(&left);
    pthread_mutex_unlock(&left);
    pthread_mutex_unlock(&right);
    pthread_rwlock_unlock(&tree);
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, rotate, NULL);
    pthread_rwlock_rdlock(&tree);
    pthread_mutex_lock(&left);
    pthread_mutex_lock(&right);
    pthread_mutex_unlock(&right);
    pthread_mutex_unlock(&left);
    pthread_rwlock_unlock(&tree);
    return pthread_join(thread, NULL);
}
