// libcu++'s atomics under sequential consistency: scopes and orders are accepted and ignored.
#pragma once
#pragma clang system_header

namespace cuda {

enum thread_scope { thread_scope_system, thread_scope_device, thread_scope_block, thread_scope_thread };
enum memory_order {
    memory_order_relaxed, memory_order_consume, memory_order_acquire,
    memory_order_release, memory_order_acq_rel, memory_order_seq_cst
};

__WARPLAB_BOTH void atomic_thread_fence(memory_order, thread_scope = thread_scope_system) {
    __nvvm_membar_sys();
}

#define __WARPLAB_ORDER memory_order = memory_order_seq_cst
#define __WARPLAB_FETCH(name, assign, combine)                                     \
    __WARPLAB_BOTH T fetch_##name(T value, __WARPLAB_ORDER) const {                \
        return __atomic_fetch_##name(__word(), value, __ATOMIC_SEQ_CST);           \
    }                                                                              \
    __WARPLAB_BOTH T operator assign(T value) const { return fetch_##name(value) combine value; }
#define __WARPLAB_COMPARE(name, weak)                                                              \
    __WARPLAB_BOTH bool name(T &expected, T value, __WARPLAB_ORDER, __WARPLAB_ORDER) const {       \
        return __atomic_compare_exchange(__word(), &expected, &value, weak, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST); \
    }
#define __WARPLAB_OPERATIONS                                                                       \
    __WARPLAB_BOTH T load(__WARPLAB_ORDER) const {                                                 \
        T value;                                                                                   \
        __atomic_load(__word(), &value, __ATOMIC_SEQ_CST);                                         \
        return value;                                                                              \
    }                                                                                              \
    __WARPLAB_BOTH void store(T value, __WARPLAB_ORDER) const { __atomic_store(__word(), &value, __ATOMIC_SEQ_CST); } \
    __WARPLAB_BOTH T exchange(T value, __WARPLAB_ORDER) const {                                    \
        T old;                                                                                     \
        __atomic_exchange(__word(), &value, &old, __ATOMIC_SEQ_CST);                               \
        return old;                                                                                \
    }                                                                                              \
    __WARPLAB_BOTH operator T() const { return load(); }                                           \
    __WARPLAB_BOTH T operator=(T value) const { store(value); return value; }                      \
    __WARPLAB_BOTH T operator++(int) const { return fetch_add(1); }                                \
    __WARPLAB_BOTH T operator--(int) const { return fetch_sub(1); }                                \
    __WARPLAB_BOTH T operator++() const { return fetch_add(1) + 1; }                               \
    __WARPLAB_BOTH T operator--() const { return fetch_sub(1) - 1; }                               \
    __WARPLAB_BOTH T fetch_min(T value, __WARPLAB_ORDER) const { return __atomic_fetch_min(__word(), value, __ATOMIC_SEQ_CST); } \
    __WARPLAB_BOTH T fetch_max(T value, __WARPLAB_ORDER) const { return __atomic_fetch_max(__word(), value, __ATOMIC_SEQ_CST); } \
    __WARPLAB_BOTH void wait(T old, __WARPLAB_ORDER) const { while (load() == old) {} }            \
    __WARPLAB_BOTH void notify_one() const {}                                                      \
    __WARPLAB_BOTH void notify_all() const {}                                                      \
    __WARPLAB_FETCH(add, +=, +) __WARPLAB_FETCH(sub, -=, -)                                        \
    __WARPLAB_FETCH(and, &=, &) __WARPLAB_FETCH(or, |=, |) __WARPLAB_FETCH(xor, ^=, ^)             \
    __WARPLAB_COMPARE(compare_exchange_weak, true)                                                 \
    __WARPLAB_COMPARE(compare_exchange_strong, false)

template <class T, thread_scope = thread_scope_system> struct atomic {
    T __value;
    atomic() = default;
    __WARPLAB_BOTH constexpr atomic(T value) : __value(value) {}
    __WARPLAB_BOTH T *__word() const { return const_cast<T *>(&__value); }
    __WARPLAB_OPERATIONS
};

template <class T, thread_scope = thread_scope_system> struct atomic_ref {
    T *__address;
    __WARPLAB_BOTH explicit atomic_ref(T &value) : __address(&value) {}
    __WARPLAB_BOTH T *__word() const { return __address; }
    __WARPLAB_OPERATIONS
};

struct atomic_flag {
    atomic<unsigned> __set;
    __WARPLAB_BOTH bool test(__WARPLAB_ORDER) const { return __set.load(); }
    __WARPLAB_BOTH bool test_and_set(__WARPLAB_ORDER) { return __set.exchange(1); }
    __WARPLAB_BOTH void clear(__WARPLAB_ORDER) { __set.store(0); }
};

namespace std {
using namespace cuda;
}

} // namespace cuda
