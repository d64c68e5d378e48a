// A thread returns on an error path without unlocking.
// With -DBUG: exit-holding-lock
#include <pthread.h>
#include <stdio.h>

static pthread_mutex_t input = PTHREAD_MUTEX_INITIALIZER;

static void *reader(void *unused) {
    pthread_mutex_lock(&input);
    if (getchar() == EOF) {
#ifndef BUG
        pthread_mutex_unlock(&input);
#endif
        return NULL;
    }
    pthread_mutex_unlock(&input);
    return unused;
}

int main(void) {
    pthread_t readers[2];
    for (int i = 0; i < 2; i++) pthread_create(&readers[i], NULL, reader, NULL);
    for (int i = 0; i < 2; i++) pthread_join(readers[i], NULL);
}
