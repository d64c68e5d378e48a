// As handover.c, without the handover. The write in the loop and the read hold no common lock, yet
// the order in which each thread took its locks keeps them apart.
#include <pthread.h>
#include <stdlib.h>

pthread_mutex_t inner = PTHREAD_MUTEX_INITIALIZER, outer = PTHREAD_MUTEX_INITIALIZER;
int d, seen;

void *left(void *unused) {
    pthread_mutex_lock(&outer);
    pthread_mutex_lock(&inner);
    pthread_mutex_unlock(&inner);
    seen = d; // reaches: initial last
    pthread_mutex_unlock(&outer);
    return NULL;
}

void *right(void *unused) {
    pthread_mutex_lock(&inner);
    pthread_mutex_lock(&outer);
    pthread_mutex_unlock(&outer);
    while (rand()) {
        d = 1; // defines hidden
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
