// A library without source may call back whenever it is entered.
// With -DBUG: self-deadlock
#include <pthread.h>

void subscribe(void (*handler)(void));
void publish(void);

static pthread_mutex_t events = PTHREAD_MUTEX_INITIALIZER;
static int seen;

static void count(void) {
    pthread_mutex_lock(&events);
    seen++;
    pthread_mutex_unlock(&events);
}

int main(void) {
    subscribe(count);
    pthread_mutex_lock(&events);
    seen = 0;
#ifdef BUG
    publish();
    pthread_mutex_unlock(&events);
#else
    pthread_mutex_unlock(&events);
    publish();
#endif
}
