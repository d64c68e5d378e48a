// expect: safe
// expect -DUNORDERED: unsafe
// expect -DWRONG_ACCOUNT: unsafe
// The accounts are on the heap, and which two a thread uses is up to chance.
#include <assert.h>
#include <pthread.h>
#include <stdlib.h>

struct account { pthread_mutex_t lock; int balance; } *accounts;

static void transfer(int from, int to) {
#ifdef UNORDERED
    int low = from, high = to;
#else
    int low = from < to ? from : to, high = from < to ? to : from;
#endif
    pthread_mutex_lock(&accounts[low].lock);
    pthread_mutex_lock(&accounts[high].lock);
    accounts[from].balance--;
#ifdef WRONG_ACCOUNT
    to = (to + 1) % 4;
#endif
    accounts[to].balance++;
    pthread_mutex_unlock(&accounts[high].lock);
    pthread_mutex_unlock(&accounts[low].lock);
}

void *teller(void *unused) {
    int from = rand() % 4, to = rand() % 4;
    if (from != to) transfer(from, to);
    return NULL;
}

int main(void) {
    pthread_t a, b;
    accounts = calloc(4, sizeof *accounts);
    for (int i = 0; i < 4; i++) pthread_mutex_init(&accounts[i].lock, NULL);
    pthread_create(&a, NULL, teller, NULL);
    pthread_create(&b, NULL, teller, NULL);
    pthread_join(a, NULL);
    pthread_join(b, NULL);
    int sum = 0;
    for (int i = 0; i < 4; i++) sum += accounts[i].balance;
    assert(sum == 0);
}
