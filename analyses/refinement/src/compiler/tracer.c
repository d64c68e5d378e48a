/* Runs the generated threads and prints their traces. warplab puts the declarations of the shared
   variables, and the macro LOCATIONS, before this text.

   The variables have pages of their own, which are kept inaccessible. An access faults; the
   handler opens the pages and sets the trap flag, and the trap after that one instruction closes
   them again. The fault does not say how wide a store is, so each store first runs on inverted
   memory: a byte that it writes changes in at least one of the two runs.

   The tracer also plays the other threads. At each lock it gives a new value to every location
   that the original has not accessed since its last unlock. The original's run records those
   locations in a file, and the transformed thread's run reads them from there.

   Usage: PROGRAM record|replay FILE RUNS SEED...   with a seed for each thread. */

#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <ucontext.h>
#include <unistd.h>

enum { PAGE = 4096, TRAP_FLAG = 0x100, WRITE_FAULT = 2, MAX_EVENTS = 1 << 18, CPU_SECONDS = 30 };

extern void (*const threads[])(void);
pthread_mutex_t m0, m1, m2;

#define AT(place) {#place, (unsigned char *)&place, sizeof place},
static const struct location {
    const char *name;
    unsigned char *start;
    size_t size;
} locations[] = {LOCATIONS};
enum { COUNT = sizeof locations / sizeof *locations };
_Static_assert(COUNT <= 64, "a set of locations is one word");

static unsigned char *first_page, *last_page_end;
static int recording, changes;
static uint64_t seed, run, locks, events, accessed;

static enum { IDLE, READING, REHEARSING, WRITING } phase;
static gregset_t registers;
static unsigned char *fault;
static uint64_t before[COUNT], written;

static void fail(const char *cause) {
    fprintf(stderr, "%s\n", cause);
    _exit(1);
}

static void protect(int access) {
    if (mprotect(first_page, last_page_end - first_page, access)) fail("mprotect failed");
}

static uint64_t get(int i) {
    uint64_t value = 0;
    memcpy(&value, locations[i].start, locations[i].size);
    return value;
}

static void set(int i, uint64_t value) { memcpy(locations[i].start, &value, locations[i].size); }

/* The handlers interrupt only the thread, and at most its memset or memcpy, so stdio is safe. */
static void report(const char *kind, int i) {
    if (++events > MAX_EVENTS) fail("the thread does not stop");
    printf("%s %s %llu\n", kind, locations[i].name, (unsigned long long)get(i));
}

static uint64_t faulted(void) {
    for (int i = 0; i < COUNT; i++)
        if (fault >= locations[i].start && fault < locations[i].start + locations[i].size)
            return 1ull << i;
    return 0;
}

static void report_all(const char *kind, uint64_t which) {
    for (int i = 0; i < COUNT; i++)
        if (which >> i & 1) report(kind, i);
}

static void on_fault(int number, siginfo_t *info, void *context) {
    greg_t *now = ((ucontext_t *)context)->uc_mcontext.gregs;
    fault = info->si_addr;
    if (phase != IDLE || fault < first_page || fault >= last_page_end) fail("the thread crashed");
    protect(PROT_READ | PROT_WRITE);
    now[REG_EFL] |= TRAP_FLAG;
    if (now[REG_ERR] & WRITE_FAULT) {
        memcpy(registers, now, sizeof registers);
        for (int i = 0; i < COUNT; i++) set(i, ~(before[i] = get(i)));
        phase = REHEARSING;
    } else {
        report_all("read", faulted());
        accessed |= faulted();
        phase = READING;
    }
}

static void on_trap(int number, siginfo_t *info, void *context) {
    greg_t *now = ((ucontext_t *)context)->uc_mcontext.gregs;
    if (phase == IDLE) fail("the thread trapped");
    if (phase == REHEARSING) {
        written = 0;
        for (int i = 0; i < COUNT; i++) {
            uint64_t inverted = ~before[i];
            if (memcmp(locations[i].start, &inverted, locations[i].size)) written |= 1ull << i;
            set(i, before[i]);
        }
        memcpy(now, registers, sizeof registers);
        phase = WRITING;
        return;
    }
    if (phase == WRITING) {
        for (int i = 0; i < COUNT; i++)
            if (get(i) != before[i]) written |= 1ull << i;
        /* An update such as `or $0` changes nothing in either run. */
        if (!written) written = faulted();
        report_all("write", written);
        accessed |= written;
    }
    now[REG_EFL] &= ~(greg_t)TRAP_FLAG;
    protect(PROT_NONE);
    phase = IDLE;
}

/* SplitMix64's finaliser. */
static uint64_t mix(uint64_t x) {
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
    x = (x ^ x >> 27) * 0x94d049bb133111eb;
    return x ^ x >> 31;
}

/* Half of the values are small, so that both sides of a test are taken. */
static void interfere(uint64_t which) {
    protect(PROT_READ | PROT_WRITE);
    for (int i = 0; i < COUNT; i++) {
        uint64_t drawn = mix(mix(seed + locks) + i);
        if (which >> i & 1) set(i, drawn & 1 ? drawn >> 1 : (drawn >> 1) % 3);
    }
    report_all("state", which);
    protect(PROT_NONE);
}

static void report_lock(const char *kind, pthread_mutex_t *mutex) {
    if (++events > MAX_EVENTS) fail("the thread does not stop");
    printf("%s m%d\n", kind, mutex == &m0 ? 0 : mutex == &m1 ? 1 : 2);
}

int __wrap_pthread_mutex_lock(pthread_mutex_t *mutex) {
    uint64_t which = recording ? ~accessed : 0;
    off_t at = (run * MAX_EVENTS + locks++) * sizeof which;
    if ((recording ? pwrite(changes, &which, sizeof which, at)
                   : pread(changes, &which, sizeof which, at)) < 0)
        fail("the file of changes cannot be used");
    report_lock("lock", mutex);
    interfere(which);
    return 0;
}

int __wrap_pthread_mutex_unlock(pthread_mutex_t *mutex) {
    report_lock("unlock", mutex);
    accessed = 0;
    return 0;
}

static void handle(int number, void (*handler)(int, siginfo_t *, void *)) {
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = SA_SIGINFO};
    if (sigaction(number, &action, NULL)) fail("sigaction failed");
}

int main(int count, char **arguments) {
    uintptr_t low = UINTPTR_MAX, high = 0;
    for (int i = 0; i < COUNT; i++) {
        uintptr_t start = (uintptr_t)locations[i].start;
        if (start < low) low = start;
        if (start + locations[i].size > high) high = start + locations[i].size;
    }
    first_page = (unsigned char *)(low / PAGE * PAGE);
    last_page_end = (unsigned char *)((high + PAGE - 1) / PAGE * PAGE);
    if ((unsigned char *)&phase >= first_page && (unsigned char *)&phase < last_page_end)
        fail("the linker did not give the shared variables pages of their own");
    recording = !strcmp(arguments[1], "record");
    changes = open(arguments[2], O_RDWR | O_CREAT, 0600);
    setrlimit(RLIMIT_CPU, &(struct rlimit){CPU_SECONDS, CPU_SECONDS});
    handle(SIGSEGV, on_fault);
    handle(SIGTRAP, on_trap);
    for (int thread = 0; thread < count - 4; thread++) {
        for (int again = 0; again < atoi(arguments[3]); again++, run++) {
            seed = mix(strtoull(arguments[4 + thread], NULL, 10) + again);
            locks = events = accessed = 0;
            interfere(UINT64_MAX);
            threads[thread]();
            puts("# end");
        }
    }
    protect(PROT_READ | PROT_WRITE);
    return fflush(stdout) != 0;
}
