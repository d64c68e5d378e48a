/* glibc's static initialiser is all zeros, and so looks like no initialiser in the IR. An adaptive
   mutex blocks just as a normal one does, and can be told from a mutex that is initialised later. */
#pragma clang system_header
#include_next <pthread.h>
#if defined __GLIBC__ && defined __PTHREAD_MUTEX_INITIALIZER
#undef PTHREAD_MUTEX_INITIALIZER
#define PTHREAD_MUTEX_INITIALIZER {{__PTHREAD_MUTEX_INITIALIZER(PTHREAD_MUTEX_ADAPTIVE_NP)}}
#endif
