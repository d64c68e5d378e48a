// expect: safe
// expect -DNO_BARRIER: unsafe
// expect -DPARTIES=4: unsafe
// expect -DSHARED_INDEX: unsafe
// expect -DLOCK=pthread_rwlock_rdlock: unsafe
#include <pthread.h>
#include <stdlib.h>
#ifndef PARTIES
#define PARTIES 3
#endif
#ifndef LOCK
#define LOCK pthread_rwlock_wrlock
#endif

pthread_barrier_t barrier;
pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
int cells[3], total;

void *work(void *argument) {
    int self = *(int *)argument;
    cells[self] = self + 1;
#ifndef NO_BARRIER
    pthread_barrier_wait(&barrier);
#endif
    int next = cells[(self + 1) % 3];
    LOCK(&lock);
    total += next;
    pthread_rwlock_unlock(&lock);
    return NULL;
}

int main(void) {
    pthread_t threads[3];
    pthread_barrier_init(&barrier, NULL, PARTIES);
    for (int i = 0; i < 3; i++) {
#ifdef SHARED_INDEX
        int *self = &i;
#else
        int *self = malloc(sizeof *self);
        *self = i;
#endif
        pthread_create(&threads[i], NULL, work, self);
    }
    for (int i = 0; i < 3; i++) pthread_join(threads[i], NULL);
    return total;
}
