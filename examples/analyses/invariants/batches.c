// Fig. 1 of the paper, with its names for the locations. No common lock keeps u10 from v5: only
// the invariants do, and they in turn hold only because it is kept away.
#include <assert.h>
#include <pthread.h>
#include <stdlib.h>

pthread_mutex_t lock1 = PTHREAD_MUTEX_INITIALIZER, lock2 = PTHREAD_MUTEX_INITIALIZER;
int counter;

void *producer(void *unused) {
    int batch = rand();
    pthread_mutex_lock(&lock2);
    pthread_mutex_lock(&lock1);
    if (counter > 0) {
        counter++;
        pthread_mutex_unlock(&lock1);
    } else {
        pthread_mutex_unlock(&lock1);
        counter = 0; /* u10 */
        for (; batch > 0; batch--) {
            counter++; /* u12 */
        }
#ifdef RESET_LATE
        counter = 0;
#endif
    }
    pthread_mutex_unlock(&lock2);
    return NULL;
}

void *consumer(void *unused) {
    pthread_mutex_lock(&lock1);
    while (counter <= 0) { /* v4 */
        pthread_mutex_unlock(&lock1);
        pthread_mutex_lock(&lock1);
    }
    counter--;            /* v5 */
    assert(counter >= 0); /* v6 */ // proved
    pthread_mutex_unlock(&lock1);
    return NULL;
}

int main(void) {
    pthread_t thread;
    while (rand()) pthread_create(&thread, NULL, rand() % 2 ? producer : consumer, NULL);
}
