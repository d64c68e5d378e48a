// expect: safe
// expect -DWAIT=if: unsafe
// expect -DWAKE=pthread_cond_signal: unsafe
#include <pthread.h>
#include <stdio.h>
#ifndef WAIT
#define WAIT while
#endif
#ifndef WAKE
#define WAKE pthread_cond_broadcast
#endif

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
int ready, answer;

void *consume(void *unused) {
    pthread_mutex_lock(&lock);
    WAIT (!ready) pthread_cond_wait(&changed, &lock);
    pthread_mutex_unlock(&lock);
    printf("%d\n", answer);
    return NULL;
}

int main(void) {
    pthread_t a, b;
    pthread_create(&a, NULL, consume, NULL);
    pthread_create(&b, NULL, consume, NULL);
    answer = 42;
    pthread_mutex_lock(&lock);
    ready = 1;
    WAKE(&changed);
    pthread_mutex_unlock(&lock);
    pthread_join(a, NULL);
    pthread_join(b, NULL);
}
