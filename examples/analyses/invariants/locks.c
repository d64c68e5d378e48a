#include <assert.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdlib.h>

pthread_mutex_t a = PTHREAD_MUTEX_INITIALIZER, b = PTHREAD_MUTEX_INITIALIZER;
pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
sem_t one, two;
atomic_flag spin = ATOMIC_FLAG_INIT;
atomic_int claimed;
int inside, split, readers, single, pair, spun, tried, slot, unguarded;
struct gauge { pthread_mutex_t lock; short level; } gauge = {PTHREAD_MUTEX_INITIALIZER, 5};

static void adjust(struct gauge *it, int by) {
    pthread_mutex_lock(&it->lock);
    it->level += by;
    if (it->level > 9) it->level = 9;
    if (it->level < 1) it->level = 1;
    pthread_mutex_unlock(&it->lock);
}

void *work(void *unused) {
    pthread_mutex_t *either = rand() ? &a : &b;
    pthread_mutex_lock(&a);
    inside++;
    assert(inside == 1); // proved
    inside--;
    slot++;
    if (slot >= 32) slot = 0;
    pthread_mutex_unlock(&a);

    pthread_mutex_lock(either);
    split = 1;
    assert(split == 1); // unproved
    split = 0;
    pthread_mutex_unlock(either);

    pthread_rwlock_rdlock(&table);
    readers = 1;
    assert(readers == 1); // unproved
    readers = 0;
    pthread_rwlock_unlock(&table);

    sem_wait(&one);
    assert(++single == 1); // proved
    single--;
    sem_post(&one);

    sem_wait(&two);
    assert(++pair == 1); // unproved
    pair--;
    sem_post(&two);

    while (atomic_flag_test_and_set(&spin)) {}
    assert(spun++ == 0); // proved
    spun--;
    atomic_flag_clear(&spin);

    int free = 0;
    if (atomic_compare_exchange_strong(&claimed, &free, 1)) {
        assert(++tried == 1); // proved
        tried--;
        claimed = 0;
    }

    if (unguarded > 0) unguarded--; else unguarded = 1;
    assert(unguarded >= 0); // unproved

    adjust(&gauge, rand() % 7 - 3);
    if (pthread_mutex_trylock(&gauge.lock) == 0) {
        assert(gauge.level >= 1 && gauge.level <= 9); // proved
        pthread_mutex_unlock(&gauge.lock);
    }
    assert(gauge.level <= 12); // proved
    assert(gauge.level <= 9);  // unproved

    int glimpse = slot;
    pthread_mutex_lock(&a);
    assert(slot < 32); // proved
    pthread_mutex_unlock(&a);
    assert(glimpse < 32); // unproved
    return NULL;
}

int main(void) {
    pthread_t thread;
    sem_init(&one, 0, 1);
    sem_init(&two, 0, 2);
    while (rand()) pthread_create(&thread, NULL, work, NULL);
}
