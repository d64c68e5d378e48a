// `assert` for device and host code alike.
#undef assert
#ifdef NDEBUG
#define assert(condition) ((void)0)
#else
extern "C" __host__ __device__ __attribute__((noreturn)) void __assertfail(const char *);
#define assert(...) ((__VA_ARGS__) ? (void)0 : __assertfail(#__VA_ARGS__))
#endif
