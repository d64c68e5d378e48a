#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>

int limit, result, own, done, data, depth, late = 1;
atomic_int flag;
_Thread_local int mine;

void *once(void *argument) {
    own++;
    assert(own == 1); // proved
    result = 1;
    result = *(int *)argument;
    return (void *)7;
}

void *member(void *argument) {
    assert((long)argument < 100); // proved
    done = 1;
    return NULL;
}

void *tree(void *unused) {
    pthread_t child;
    assert(++mine == 1);                // proved
    assert(limit >= 10 && limit <= 19); // proved
    if (rand()) assert(late == 1);      // unproved
    depth = 1;
    if (rand()) pthread_create(&child, NULL, tree, NULL);
    if (rand()) assert(depth == 1); // unproved
    depth = 0;
    return NULL;
}

void *send(void *unused) {
    data = 42;
    flag = 1;
    return NULL;
}

int main(void) {
    pthread_t thread, team[100];
    int five = 5;
    void *returned;
    if (pthread_create(&thread, NULL, once, &five) != 0) return 1;
    if (rand()) assert(result == 0); // unproved
    pthread_join(thread, &returned);
    assert(result == 5);         // proved
    assert((long)returned == 7); // proved

    for (long i = 0; i < 100; i++) pthread_create(&team[i], NULL, member, (void *)i);
    for (int i = 0; i < 100; i++) pthread_join(team[i], NULL);
    assert(done == 1); // proved

    limit = 10 + rand() % 10;
    pthread_create(&thread, NULL, tree, NULL);
    late = 2;

    pthread_create(&thread, NULL, send, NULL);
    if (rand()) return assert(data == 42), 0; // unproved
    while (!flag) {}
    assert(data == 42); // proved
}
