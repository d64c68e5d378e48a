// A bounded buffer whose consumer must not wait for an item while it holds the mutex.
// With -DBUG: wait-holding-lock
#include <pthread.h>
#include <semaphore.h>

static pthread_mutex_t buffer = PTHREAD_MUTEX_INITIALIZER;
static sem_t slots, items;

static void *produce(void *unused) {
    for (int i = 0; i < 100; i++) {
        sem_wait(&slots);
        pthread_mutex_lock(&buffer);
        pthread_mutex_unlock(&buffer);
        sem_post(&items);
    }
    return unused;
}

int main(void) {
    pthread_t producer;
    sem_init(&slots, 0, 8);
    sem_init(&items, 0, 0);
    pthread_create(&producer, NULL, produce, NULL);
    for (int i = 0; i < 100; i++) {
#ifdef BUG
        pthread_mutex_lock(&buffer);
        sem_wait(&items);
#else
        sem_wait(&items);
        pthread_mutex_lock(&buffer);
#endif
        pthread_mutex_unlock(&buffer);
        sem_post(&slots);
    }
    return pthread_join(producer, NULL);
}
