// Opposite orders are harmless once every worker has been joined.
// With -DBUG: lock-cycle
#include <pthread.h>

enum { WORKERS = 4 };
static pthread_mutex_t queue = PTHREAD_MUTEX_INITIALIZER, totals = PTHREAD_MUTEX_INITIALIZER;

static void *work(void *unused) {
    pthread_mutex_lock(&queue);
    pthread_mutex_lock(&totals);
    pthread_mutex_unlock(&totals);
    pthread_mutex_unlock(&queue);
    return unused;
}

int main(void) {
    pthread_t workers[WORKERS];
    for (int i = 0; i < WORKERS; i++) pthread_create(&workers[i], NULL, work, NULL);
#ifdef BUG
    for (int i = 1; i < WORKERS; i++) pthread_join(workers[i], NULL);
#else
    for (int i = 0; i < WORKERS; i++) pthread_join(workers[i], NULL);
#endif
    pthread_mutex_lock(&totals);
    pthread_mutex_lock(&queue);
    pthread_mutex_unlock(&queue);
    pthread_mutex_unlock(&totals);
}
