/* A store moves into a critical section, and a dead one goes. This refines. */
#include <pthread.h>

pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER;
int balance, audited;

void original(void) {
    pthread_mutex_lock(&m);
    balance += 10;
    balance -= 3;
    pthread_mutex_unlock(&m);
    audited = 1;
}

void transformed(void) {
    pthread_mutex_lock(&m);
    audited = 1;
    balance += 7;
    pthread_mutex_unlock(&m);
}
