// flags: --check bounds,overflow
#include <assert.h>
#include <pthread.h>
#include <stdlib.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
const int weights[] = {3, 1, 4};
int stack[8], top, levels[100], sloppy, total;
struct shared { int mode; } *shared;

void *work(void *unused) {
    pthread_mutex_lock(&lock);
    if (top < 8) stack[top++] = 1;       // proved
    if (sloppy <= 8) stack[sloppy++] = 1; // unproved
    total += weights[rand() % 3];        // unproved
    if (top > 0) top--;                  // proved
    pthread_mutex_unlock(&lock);
    levels[rand() % 100] = weights[rand() % 3]; // proved
    assert(levels[rand() % 100] <= 4);          // proved
    if (rand()) assert(levels[7] <= 3);         // unproved
    shared->mode = 2;
    assert(shared->mode == 2); // proved
    return NULL;
}

int main(void) {
    pthread_t thread;
    shared = calloc(1, sizeof *shared);
    while (rand()) pthread_create(&thread, NULL, work, NULL);
}
