// Any number of threads, with locks behind wrappers and data behind pointers.
#include <pthread.h>
#include <stdlib.h>

struct shard { pthread_mutex_t lock; int state; } shards[2];
pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
int version, loose, slots[4], verbose;

static void enter(struct shard *shard) { pthread_mutex_lock(&shard->lock); }
static void leave(struct shard *shard) { pthread_mutex_unlock(&shard->lock); }

void *work(void *argument) {
    struct shard *shard = argument;
    enter(shard);
    int seen = shard->state; // reaches: initial idle
    shard->state = 1;        // defines busy
    seen = shard->state;     // reaches: busy
    shard->state = 0;        // defines idle
    leave(shard);

    loose = 1;    // defines early
    seen = loose; // reaches: early late
    loose = 2;    // defines late

    if (pthread_rwlock_trywrlock(&table) == 0) {
        version = -1; // defines changing
        version = 1;  // defines changed
        pthread_rwlock_unlock(&table);
    }
    pthread_rwlock_rdlock(&table);
    if (verbose) seen += version; // reaches: initial changed
    pthread_rwlock_unlock(&table);

    slots[rand() % 4] = 1; // defines any
    seen = slots[0];       // reaches: initial any
    return NULL;
}

int main(void) {
    pthread_t thread;
    while (rand()) pthread_create(&thread, NULL, work, &shards[1]);
}
