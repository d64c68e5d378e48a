/* A value is kept across an unlock, where another thread can change it. This is a mismatch. */
#include <pthread.h>

pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER;
int price, quote, charge;

void original(void) {
    pthread_mutex_lock(&m);
    quote = price;
    pthread_mutex_unlock(&m);
    pthread_mutex_lock(&m);
    charge = price;
    pthread_mutex_unlock(&m);
}

void transformed(void) {
    pthread_mutex_lock(&m);
    int seen = price;
    quote = seen;
    pthread_mutex_unlock(&m);
    pthread_mutex_lock(&m);
    charge = seen;
    pthread_mutex_unlock(&m);
}
