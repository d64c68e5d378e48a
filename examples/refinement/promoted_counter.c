/* A counter lives in a register during a loop. `transformed` refines for any number of turns.
   `careless` also writes `total` when the loop does not run: try --transformed careless. */
#include <pthread.h>

pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER;
int count, total;

void original(void) {
    pthread_mutex_lock(&m);
    for (int i = 0; i < count; i++) total += i;
    pthread_mutex_unlock(&m);
}

void transformed(void) {
    pthread_mutex_lock(&m);
    int turns = count;
    if (turns > 0) {
        int sum = total;
        for (int i = 0; i < turns; i++) sum += i;
        total = sum;
    }
    pthread_mutex_unlock(&m);
}

void careless(void) {
    pthread_mutex_lock(&m);
    int sum = total;
    for (int i = 0; i < count; i++) sum += i;
    total = sum;
    pthread_mutex_unlock(&m);
}
