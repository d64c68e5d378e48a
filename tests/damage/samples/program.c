#include <assert.h>
#include <pthread.h>

pthread_mutex_t mutex;
int count, slots[4];

void original(void) {
    pthread_mutex_lock(&mutex);
    if (count < 3) slots[count++] = 1;
    assert(count <= 3);
    pthread_mutex_unlock(&mutex);
}

void transformed(void) { original(); }

static void *work(void *unused) {
    for (int round = 0; round < 2; round++) original();
    return unused;
}

int main(void) {
    pthread_t thread;
    pthread_create(&thread, 0, work, 0);
    transformed();
    return pthread_join(thread, 0);
}
