#include <assert.h>
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
unsigned char small = 1;
unsigned tickets = 1, stock = 3, ring;
int hits, near = INT_MAX - 2, doubled = 1, capped;
atomic_int count, users;

void *work(void *unused) {
    pthread_mutex_lock(&lock);
    small++, hits++, near++, doubled *= 2;
    if (rand()) tickets++;
    ring = (ring + 1) % 10;
    if (capped < INT_MAX) capped++;
    if (rand()) assert(small > 0);   // unproved
    if (rand()) assert(small < 256); // proved
    if (rand()) assert(tickets > 0); // unproved
    if (rand()) assert(hits > 0);    // proved
    if (rand()) assert(near > 0);    // unproved
    if (rand()) assert(doubled > 0); // unproved
    if (rand()) assert(capped > 0);  // proved
    if (rand()) assert(ring < 10);   // proved
    stock--;
    if (rand()) assert(stock <= 3); // unproved
    pthread_mutex_unlock(&lock);

    if (rand()) assert(atomic_fetch_add(&count, 1) >= 0); // unproved
    int seen = users;
    while (seen < 5 && !atomic_compare_exchange_weak(&users, &seen, seen + 1)) {}
    assert(users >= 0 && users <= 5); // proved

    int input = rand(), i, j = 0, n = rand() % 50;
    if (rand()) assert(input + 1 > 0); // unproved
    for (i = 0; i < n; i++) j++;
    assert(i <= 49); // proved
    assert(i == j);  // proved
    for (i = 0; i < 1000; i += 3) {}
    assert(i >= 1000 && i <= 1002); // proved
    return NULL;
}

int main(void) {
    pthread_t thread;
    while (rand()) pthread_create(&thread, NULL, work, NULL);
}
