// expect: unsafe
// expect -DORDERED: safe
// expect -DWAITER: safe
#include <pthread.h>
#include <semaphore.h>
#ifndef SEATS
#define SEATS 4
#endif

pthread_mutex_t forks[SEATS];
sem_t waiter;

void *dine(void *argument) {
    int first = *(int *)argument, second = (first + 1) % SEATS;
#ifdef ORDERED
    if (second == 0) second = first, first = 0;
#endif
    for (;;) {
#ifdef WAITER
        sem_wait(&waiter);
#endif
        pthread_mutex_lock(&forks[first]);
        pthread_mutex_lock(&forks[second]);
        pthread_mutex_unlock(&forks[second]);
        pthread_mutex_unlock(&forks[first]);
#ifdef WAITER
        sem_post(&waiter);
#endif
    }
}

int main(void) {
    pthread_t threads[SEATS];
    int seats[SEATS];
    sem_init(&waiter, 0, SEATS - 1);
    for (int i = 0; i < SEATS; i++) pthread_mutex_init(&forks[i], NULL);
    for (int i = 0; i < SEATS; i++) {
        seats[i] = i;
        if (pthread_create(&threads[i], NULL, dine, &seats[i]) != 0) return 1;
    }
    for (int i = 0; i < SEATS; i++) pthread_join(threads[i], NULL);
}
