// expect: safe
// expect -DSEATS=2: unsafe
// expect -DONCE -DCLIENTS=2: safe
// expect -DONCE -DCLIENTS=40 --max-nodes 2000: safe
// expect -DCLIENTS=rand(): safe
// expect -DCLIENTS=rand() -DSEATS=2: unsafe
// The client-server system of section 4 of the paper. With ONCE, the example of its Fig. 5.
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#ifndef CLIENTS
#define CLIENTS 8
#endif
#ifndef SEATS
#define SEATS 1
#endif

sem_t server;
int request;

void *client(void *unused) {
#ifndef ONCE
    for (;;)
#endif
    {
        sem_wait(&server);
        request = 1;
        sem_post(&server);
    }
    return NULL;
}

int main(void) {
    pthread_t thread;
    sem_init(&server, 0, SEATS);
    for (int i = 0; i < CLIENTS; i++) pthread_create(&thread, NULL, client, NULL);
}
