// expect: unsafe
// expect -DFIXED: safe
// The program of section 6 of the paper: `late` reads the total before it has the semaphore.
#include <pthread.h>
#include <semaphore.h>

sem_t gate;
int sv;

void *early(void *unused) {
    sem_wait(&gate);
    int r = sv + 1;
    sv = r;
    sem_post(&gate);
    return NULL;
}

void *late(void *unused) {
#ifdef FIXED
    sem_wait(&gate);
    int t = sv + 1;
#else
    int t = sv + 1;
    sem_wait(&gate);
#endif
    sv = t;
    sem_post(&gate);
    return NULL;
}

int main(void) {
    pthread_t threads[2];
    sem_init(&gate, 0, 1);
    pthread_create(&threads[0], NULL, early, NULL);
    pthread_create(&threads[1], NULL, late, NULL);
    for (int i = 0; i < 2; i++) pthread_join(threads[i], NULL);
}
