#include <pthread.h>

pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
int setting, result, gated, seen;

void *first(void *unused) {
    seen = setting; // reaches: before during
    result = 1;     // defines draft
    result = 2;     // defines one
    pthread_mutex_lock(&lock);
    seen = gated; // reaches: opened
    pthread_mutex_unlock(&lock);
    return NULL;
}

void *second(void *unused) {
    seen = result; // reaches: one
    result = 3;    // defines two
    return NULL;
}

int main(void) {
    pthread_t thread;
    setting = 1; // defines before
    pthread_mutex_lock(&lock);
    pthread_create(&thread, NULL, first, NULL);
    gated = 1; // defines opened
    pthread_mutex_unlock(&lock);
    setting = 2;   // defines during
    seen = result; // reaches: initial draft one
    pthread_join(thread, NULL);
    setting = 3; // defines after
    pthread_create(&thread, NULL, second, NULL);
    pthread_join(thread, NULL);
    return result; // reaches: two
}
