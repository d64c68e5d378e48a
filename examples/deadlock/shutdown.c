// The joined thread needs the mutex that the joiner holds.
// With -DBUG: join-holding-lock
#include <pthread.h>

static pthread_mutex_t state = PTHREAD_MUTEX_INITIALIZER;
static int stopping;

static void *serve(void *unused) {
    for (int stop = 0; !stop;) {
        pthread_mutex_lock(&state);
        stop = stopping;
        pthread_mutex_unlock(&state);
    }
    return unused;
}

int main(void) {
    pthread_t server;
    pthread_create(&server, NULL, serve, NULL);
    pthread_mutex_lock(&state);
    stopping = 1;
#ifdef BUG
    pthread_join(server, NULL);
    pthread_mutex_unlock(&state);
#else
    pthread_mutex_unlock(&state);
    pthread_join(server, NULL);
#endif
}
