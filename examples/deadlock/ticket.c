// A hand-written ticket lock and a C11 mutex.
// With -DBUG: lock-cycle
#include <stdatomic.h>
#include <threads.h>

static struct { atomic_uint next, serving; } ticket;
static mtx_t mutex;

static void take(void) {
    unsigned mine = atomic_fetch_add(&ticket.next, 1);
    while (atomic_load(&ticket.serving) != mine) thrd_yield();
}

static void give(void) { atomic_fetch_add(&ticket.serving, 1); }

static int work(void *unused) {
    take();
    mtx_lock(&mutex);
    mtx_unlock(&mutex);
    give();
    return 0;
}

int main(void) {
    thrd_t thread;
    mtx_init(&mutex, mtx_plain);
    thrd_create(&thread, work, NULL);
    mtx_lock(&mutex);
#ifdef BUG
    take();
    mtx_unlock(&mutex);
#else
    mtx_unlock(&mutex);
    take();
#endif
    give();
    return thrd_join(thread, NULL);
}
