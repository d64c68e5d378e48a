// expect: safe
// expect -DSELFISH: unsafe
// expect -DNO_TURN: unsafe
#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>

atomic_int wants[2], turn;
int total;

void *enter(void *argument) {
    long self = (long)argument, other = 1 - self;
    wants[self] = 1;
#if defined SELFISH
    turn = self;
#else
    turn = other;
#endif
#ifdef NO_TURN
    while (wants[other]) {}
#else
    while (wants[other] && turn == other) {}
#endif
    total++;
    wants[self] = 0;
    return NULL;
}

int main(void) {
    pthread_t threads[2];
    for (long i = 0; i < 2; i++) pthread_create(&threads[i], NULL, enter, (void *)i);
    for (int i = 0; i < 2; i++) pthread_join(threads[i], NULL);
    assert(total == 2);
}
