// expect: safe
// expect -DITEMS=1000000 -DFOREVER=1: safe
// expect -DROOM=3: unsafe
// expect -DEXTRA=1: unsafe
// Counting semaphores alone keep the two threads off the same slot.
#include <pthread.h>
#include <semaphore.h>
#ifndef ITEMS
#define ITEMS 5
#define FOREVER 0
#endif
#ifndef ROOM
#define ROOM 2
#endif
#ifndef EXTRA
#define EXTRA 0
#endif

sem_t empty, full;
int slots[2], sum;

void *produce(void *unused) {
    for (int i = 0, at = 0; FOREVER || i < ITEMS; i++, at = (at + 1) % 2) {
        sem_wait(&empty);
        slots[at] = i;
        sem_post(&full);
    }
    return NULL;
}

int main(void) {
    pthread_t producer;
    sem_init(&empty, 0, ROOM);
    sem_init(&full, 0, 0);
    pthread_create(&producer, NULL, produce, NULL);
    for (int i = 0, at = 0; FOREVER || i < ITEMS + EXTRA; i++, at = (at + 1) % 2) {
        sem_wait(&full);
        sum += slots[at];
        sem_post(&empty);
    }
    pthread_join(producer, NULL);
}
