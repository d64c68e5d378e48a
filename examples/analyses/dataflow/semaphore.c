// A semaphore that one thread posts and another waits on is no lock, but still orders the accesses.
#include <pthread.h>
#include <semaphore.h>

sem_t ready;
int message;

void *send(void *unused) {
    message = 1; // defines draft
    message = 2; // defines final
    sem_post(&ready);
    return NULL;
}

int main(void) {
    pthread_t thread;
    sem_init(&ready, 0, 0);
    pthread_create(&thread, NULL, send, NULL);
    sem_wait(&ready);
    return message; // reaches: final
}
