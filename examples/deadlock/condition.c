// A condition wait takes its mutex again, here while it holds the inner one.
// With -DBUG: lock-cycle
#include <pthread.h>
#include <time.h>

static pthread_mutex_t outer = PTHREAD_MUTEX_INITIALIZER, inner = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t tick = PTHREAD_COND_INITIALIZER;

static void *timer(void *unused) {
    struct timespec deadline = {time(NULL) + 1, 0};
    pthread_mutex_lock(&outer);
    pthread_mutex_lock(&inner);
#ifdef BUG
    pthread_cond_timedwait(&tick, &outer, &deadline);
#else
    pthread_cond_timedwait(&tick, &inner, &deadline);
#endif
    pthread_mutex_unlock(&inner);
    pthread_mutex_unlock(&outer);
    return unused;
}

int main(void) {
    pthread_t timers[2];
    for (int i = 0; i < 2; i++) pthread_create(&timers[i], NULL, timer, NULL);
    for (int i = 0; i < 2; i++) pthread_join(timers[i], NULL);
}
