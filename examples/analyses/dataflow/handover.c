// Fig. 1 of the paper. `handed` reaches the read only if the loop first lets go of `inner` and takes
// it again.
#include <pthread.h>
#include <stdlib.h>

pthread_mutex_t inner = PTHREAD_MUTEX_INITIALIZER, outer = PTHREAD_MUTEX_INITIALIZER;
int d, seen;

void *left(void *unused) {
    pthread_mutex_lock(&outer);
    pthread_mutex_lock(&inner);
    pthread_mutex_unlock(&inner);
    seen = d; // reaches: initial handed last
    pthread_mutex_unlock(&outer);
    return NULL;
}

void *right(void *unused) {
    pthread_mutex_lock(&inner);
    pthread_mutex_lock(&outer);
    pthread_mutex_unlock(&outer);
    while (rand()) {
        if (rand()) {
            pthread_mutex_unlock(&inner);
            pthread_mutex_lock(&inner);
        } else {
            d = 1; // defines handed
        }
    }
    d = 2; // defines last
    pthread_mutex_unlock(&inner);
    return NULL;
}

int main(void) {
    pthread_t a, b;
    pthread_create(&a, NULL, left, NULL);
    pthread_create(&b, NULL, right, NULL);
}
