// The contenders. The macros LOCK, UNLOCK and so on are defined before this text.
extern "C" {
__device__ __align__(256) unsigned char warplab_lock[WARPLAB_LOCK_BYTES];
__device__ int warplab_data;
}

namespace warplab_client {

template <class T> __device__ T *the_lock() { return reinterpret_cast<T *>(warplab_lock); }

// These stand for the lock in a call, whatever type the function takes.
#ifdef WARPLAB_TYPE
struct Pointer { __device__ operator WARPLAB_TYPE *() const { return the_lock<WARPLAB_TYPE>(); } };
#else
struct Pointer { template <class T> __device__ operator T *() const { return the_lock<T>(); } };
#endif
struct Reference { template <class T> __device__ operator T &() const { return *the_lock<T>(); } };

struct Absent {};
template <int N> struct Rank : Rank<N - 1> {};
template <> struct Rank<0> {};
template <class T> struct IsAbsent { static const bool value = false; };
template <> struct IsAbsent<Absent> { static const bool value = true; };
template <class Later, class T> struct Delayed { typedef T type; };

#define WARPLAB_WAY(name, rank, call)                                                              \
    template <class Later, class... A>                                                             \
    __device__ __forceinline__ auto name(Rank<rank>, A &...a) -> decltype(call) { return call; }
#define WARPLAB_AS(T) typename Delayed<Later, T>::type
#ifdef WARPLAB_TYPE
#define WARPLAB_TYPED(name, function)                                                              \
    WARPLAB_WAY(name, 3, function(the_lock<WARPLAB_AS(WARPLAB_TYPE)>(), a...))                     \
    WARPLAB_WAY(name, 2, function(*the_lock<WARPLAB_AS(WARPLAB_TYPE)>(), a...))                    \
    WARPLAB_WAY(name, 1, the_lock<WARPLAB_AS(WARPLAB_TYPE)>()->function(a...))
#else
#define WARPLAB_TYPED(name, function)                                                              \
    WARPLAB_WAY(name, 3, function(WARPLAB_AS(Pointer)(), a...))                                    \
    WARPLAB_WAY(name, 2, function(WARPLAB_AS(Reference)(), a...))
#endif
// `name` calls the user's function in the first way that compiles, or else returns Absent.
#define WARPLAB_FUNCTION(name, function)                                                           \
    WARPLAB_TYPED(name, function)                                                                  \
    WARPLAB_WAY(name, 0, Absent())

WARPLAB_FUNCTION(warplab_enter, WARPLAB_LOCK)
WARPLAB_FUNCTION(warplab_leave, WARPLAB_UNLOCK)
WARPLAB_FUNCTION(warplab_with, WARPLAB_WITH_LOCK)
WARPLAB_FUNCTION(warplab_enter_shared, WARPLAB_LOCK_SHARED)
WARPLAB_FUNCTION(warplab_leave_shared, WARPLAB_UNLOCK_SHARED)
WARPLAB_FUNCTION(warplab_start, WARPLAB_INIT)

#define WARPLAB_CALL(name, ...) name<Later>(Rank<3>(), ##__VA_ARGS__)
#define WARPLAB_HAS(...) (!IsAbsent<decltype(WARPLAB_CALL(__VA_ARGS__))>::value)
template <class T> struct IsVoid { static const bool value = false; };
template <> struct IsVoid<void> { static const bool value = true; };

// A result that `leave` does not take could mean failure, and so is refused.
#define WARPLAB_SECTION(enter, leave, body)                                                        \
    if constexpr (IsVoid<decltype(WARPLAB_CALL(enter))>::value) {                                  \
        static_assert(WARPLAB_HAS(leave), WARPLAB_NO_UNLOCK);                                      \
        WARPLAB_CALL(enter);                                                                       \
        body();                                                                                    \
        WARPLAB_CALL(leave);                                                                       \
    } else {                                                                                       \
        auto token = WARPLAB_CALL(enter);                                                          \
        static_assert(WARPLAB_HAS(leave, token), WARPLAB_NO_TOKEN);                                \
        body();                                                                                    \
        WARPLAB_CALL(leave, token);                                                                \
    }

struct Write { __device__ __forceinline__ void operator()() const { warplab_data += 1; } };
struct Read { __device__ __forceinline__ void operator()() const { asm volatile("" ::"r"(warplab_data)); } };

struct NotedWrite {
    bool *has_run;
    __device__ __forceinline__ void operator()() const { *has_run = true; Write()(); }
};

template <class Later> __device__ __forceinline__ void write() {
    bool has_run = false;
    typename Delayed<Later, NotedWrite>::type body = {&has_run};
    if constexpr (WARPLAB_HAS(warplab_with, body) && !WARPLAB_WANTS_PAIR) {
        WARPLAB_CALL(warplab_with, body);
        if (!has_run) asm volatile("call warplab_skipped;");
    } else if constexpr (WARPLAB_HAS(warplab_enter) && !WARPLAB_WANTS_WITH) {
        WARPLAB_SECTION(warplab_enter, warplab_leave, Write())
    } else {
        static_assert(IsAbsent<Later>::value, WARPLAB_NO_LOCK);
    }
}

template <class Later> __device__ __forceinline__ void read() {
    if constexpr (WARPLAB_HAS(warplab_enter_shared)) {
        WARPLAB_SECTION(warplab_enter_shared, warplab_leave_shared, Read())
    } else {
        static_assert(IsAbsent<Later>::value || !WARPLAB_WANTS_SHARED, WARPLAB_NO_SHARED);
    }
}

template <class Later> __device__ __forceinline__ void start() {
    static_assert(WARPLAB_HAS(warplab_start) || !WARPLAB_WANTS_INIT, WARPLAB_NO_INIT);
    WARPLAB_CALL(warplab_start);
}

}  // namespace warplab_client

extern "C" __global__ void warplab_init() { warplab_client::start<int>(); }

extern "C" __global__ void warplab_writer() {
#pragma unroll
    for (int round = 0; round < WARPLAB_ROUNDS; round++) warplab_client::write<int>();
}

extern "C" __global__ void warplab_reader() {
#pragma unroll
    for (int round = 0; round < WARPLAB_ROUNDS; round++) warplab_client::read<int>();
}
