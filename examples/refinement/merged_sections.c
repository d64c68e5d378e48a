/* Two critical sections become one. That is correct, but the condition cannot show it. */
#include <pthread.h>

pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER;
int head, tail;

void original(void) {
    pthread_mutex_lock(&m);
    head++;
    pthread_mutex_unlock(&m);
    pthread_mutex_lock(&m);
    tail++;
    pthread_mutex_unlock(&m);
}

void transformed(void) {
    pthread_mutex_lock(&m);
    head++;
    tail++;
    pthread_mutex_unlock(&m);
}
