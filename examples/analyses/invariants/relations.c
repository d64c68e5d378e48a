#include <assert.h>
#include <pthread.h>
#include <stdlib.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
int head, tail, idle = 8, busy, ready, payload, load;
unsigned sent, logged;

void *enqueue(void *unused) {
    pthread_mutex_lock(&lock);
    if (tail < 1000 && tail - head < 16) tail++;
    if (sent < 500) sent++, logged++;
    int size = rand() % 10;
    if (load + size <= 64) load += size;
    pthread_mutex_unlock(&lock);
    return NULL;
}

void *dequeue(void *unused) {
    pthread_mutex_lock(&lock);
    if (head < tail) head++;
    assert(head <= tail);      // proved
    assert(tail - head <= 16); // proved
    assert(sent == logged);    // proved
    assert(load <= 64);        // proved
    assert(head < tail);       // unproved
    pthread_mutex_unlock(&lock);
    assert(sent == logged); // unproved
    return NULL;
}

void *borrow(void *unused) {
    pthread_mutex_lock(&lock);
    while (idle == 0) pthread_cond_wait(&changed, &lock);
    idle--, busy++;
    pthread_mutex_unlock(&lock);
    pthread_mutex_lock(&lock);
    if (busy > 0) busy--, idle++;
    assert(idle + busy == 8); // proved
    pthread_mutex_unlock(&lock);
    return NULL;
}

void *publish(void *unused) {
    pthread_mutex_lock(&lock);
    if (ready) assert(payload == 42); // proved
    payload = 42;
    ready = 1;
    pthread_mutex_unlock(&lock);
    return NULL;
}

int main(void) {
    void *(*routines[])(void *) = {enqueue, dequeue, borrow, publish};
    pthread_t thread;
    while (rand()) pthread_create(&thread, NULL, routines[rand() % 4], NULL);
}
