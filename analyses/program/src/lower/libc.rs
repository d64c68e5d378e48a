//! The library functions whose whole effect on the program is to read and write plain data.

use std::sync::LazyLock;

use rustc_hash::FxHashMap;

/// How much a function writes through an argument.
#[derive(Clone, Copy)]
pub enum Length {
    Argument(usize),
    Bytes(u64),
    Unknown,
}

#[derive(Clone, Copy, Default)]
pub enum Returns {
    #[default]
    Number,
    /// Memory of the library's own.
    Foreign,
    /// Null, or a pointer into this argument.
    Into(usize),
    /// Null, or a new object.
    New,
}

/// Which `FILE` it locks.
#[derive(Clone, Copy)]
pub enum Stream {
    Argument(usize),
    Standard(&'static str),
}

#[derive(Clone, Copy, Default)]
pub struct Effect {
    /// The argument that it writes numbers through.
    pub writes: Option<(usize, Length)>,
    /// It writes through this argument and all after it.
    pub writes_from: Option<usize>,
    pub returns: Returns,
    pub stream: Option<Stream>,
    /// It is or may be a cancellation point.
    pub waits: bool,
}

const PURE: Effect = Effect {
    writes: None,
    writes_from: None,
    returns: Returns::Number,
    stream: None,
    waits: false,
};
const SYSTEM: Effect = Effect { waits: true, ..PURE };

const fn writes(argument: usize, length: Length) -> Effect {
    Effect { writes: Some((argument, length)), ..SYSTEM }
}

const fn writes_from(argument: usize) -> Effect {
    Effect { writes_from: Some(argument), ..SYSTEM }
}

const fn on_stream(argument: usize) -> Effect {
    Effect { stream: Some(Stream::Argument(argument)), ..SYSTEM }
}

const fn on_standard(name: &'static str) -> Effect {
    Effect { stream: Some(Stream::Standard(name)), ..SYSTEM }
}

const fn quick(effect: Effect) -> Effect {
    Effect { waits: false, ..effect }
}

const fn into_first(effect: Effect) -> Effect {
    Effect { returns: Returns::Into(0), ..effect }
}

const TABLE: &[(Effect, &str)] = &[
    (
        PURE,
        "strlen strnlen strcmp strncmp strcasecmp strncasecmp strcoll strspn strcspn memcmp bcmp \
         getopt atoi atol atoll atof abs labs llabs div ldiv rand srand random srandom drand48 lrand48 \
         srand48 toupper tolower isalnum isalpha isdigit islower isupper isprint ispunct isspace \
         isxdigit iscntrl isgraph htonl htons ntohl ntohs ffs getpid getppid gettid getuid geteuid \
         getgid getegid sysconf getpagesize get_nprocs clock difftime isatty umask alarm \
         sched_yield thrd_yield sched_getcpu pthread_yield pthread_equal thrd_equal raise kill \
         pthread_kill sigismember malloc_usable_size fileno feof ferror clearerr inet_addr \
         pthread_setname_np pthread_setaffinity_np sched_setaffinity pthread_setschedparam \
         pthread_mutex_destroy pthread_spin_init pthread_spin_destroy pthread_cond_init \
         pthread_cond_destroy pthread_rwlock_init pthread_rwlock_destroy pthread_barrier_init \
         pthread_barrier_destroy pthread_key_delete mtx_destroy cnd_init cnd_destroy tss_delete \
         sem_destroy sem_close sem_unlink munmap mprotect madvise setenv unsetenv \
         __atomic_is_lock_free crc32 crc32_z adler32 adler32_z crc32_combine adler32_combine \
         compressBound deflateBound __VERIFIER_nondet_int __VERIFIER_nondet_uint \
         __VERIFIER_nondet_long __VERIFIER_nondet_char __VERIFIER_nondet_bool isblank \
         isascii toascii strverscmp pthread_getconcurrency pthread_setconcurrency getpriority \
         setpriority nice getpgrp setsid setuid setgid sched_get_priority_max sched_get_priority_min \
         sched_setscheduler setrlimit mlock munlock mlockall tzset __ctype_get_mb_cur_max \
         __libc_current_sigrtmin __libc_current_sigrtmax __sched_cpucount freeaddrinfo",
    ),
    (
        SYSTEM,
        "sleep usleep pause sigsuspend open open64 openat creat close dup dup2 lseek lseek64 fsync \
         fdatasync ftruncate ftruncate64 unlink remove rename mkdir rmdir chdir access chmod \
         fchmod chown fchown utime utimes futimens utimensat link symlink closedir socket bind \
         listen connect shutdown setsockopt dprintf syslog vsyslog openlog closelog system \
         posix_fadvise epoll_create epoll_create1 eventfd execv execvp execl execlp execve sendto \
         truncate sync msync mkfifo fchdir unlinkat renameat mkdirat sendfile tcsetattr vdprintf",
    ),
    (on_standard("stdout"), "printf vprintf puts putchar"),
    (on_standard("stderr"), "perror warn warnx"),
    (on_standard("stdin"), "getchar"),
    (Effect { writes_from: Some(1), ..on_standard("stdin") }, "scanf"),
    (
        on_stream(0),
        "fprintf vfprintf fflush fclose pclose fgetc getc fseek fseeko ftell ftello rewind setvbuf setbuf",
    ),
    (on_stream(1), "fputs fputc putc ungetc"),
    (SYSTEM, "putc_unlocked putchar_unlocked getc_unlocked fputs_unlocked"),
    (Effect { writes_from: Some(2), ..on_stream(0) }, "fscanf"),
    (into_first(Effect { writes: Some((0, Length::Argument(1))), ..on_stream(2) }), "fgets"),
    (quick(writes(0, Length::Argument(1))), "snprintf vsnprintf strftime gethostname getrandom"),
    (
        quick(writes(0, Length::Unknown)),
        "sprintf vsprintf mkstemp mktime sigemptyset sigfillset sigaddset sigdelset uname",
    ),
    (quick(writes(0, Length::Bytes(4))), "rand_r wait"),
    (quick(writes(0, Length::Bytes(6))), "erand48 nrand48 jrand48"),
    (quick(writes(1, Length::Bytes(8))), "modf"),
    (quick(writes(3, Length::Bytes(8))), "socketpair"),
    (quick(writes(0, Length::Bytes(8))), "time pipe"),
    (quick(writes(0, Length::Bytes(16))), "gettimeofday timespec_get"),
    (writes(1, Length::Bytes(16)), "nanosleep thrd_sleep"),
    (quick(writes(1, Length::Bytes(16))), "clock_gettime clock_getres getrlimit"),
    (writes(3, Length::Bytes(16)), "clock_nanosleep"),
    (writes(1, Length::Bytes(4)), "waitpid sigwait"),
    (
        quick(writes(1, Length::Bytes(4))),
        "sem_getvalue pthread_setcancelstate pthread_setcanceltype frexp",
    ),
    (writes(1, Length::Unknown), "stat stat64 lstat lstat64 fstat fstat64 getrusage"),
    (quick(writes(2, Length::Bytes(128))), "sigprocmask pthread_sigmask"),
    (quick(writes(0, Length::Bytes(128))), "sigpending"),
    (writes(1, Length::Argument(2)), "readlink strerror_r __xpg_strerror_r"),
    (writes(0, Length::Unknown), "poll"),
    (
        writes_from(1),
        "select accept accept4 getsockname getpeername tcgetattr statvfs pthread_getname_np pthread_getschedparam",
    ),
    (quick(writes_from(2)), "sscanf"),
    (
        writes_from(2),
        "fcntl fcntl64 ioctl sched_getaffinity inet_pton pthread_getaffinity_np getsockopt",
    ),
    (into_first(PURE), "strchr strrchr strstr strcasestr strpbrk memchr memrchr index rindex"),
    (into_first(quick(writes(0, Length::Unknown))), "strcpy stpcpy strcat strncat mkdtemp"),
    (into_first(quick(writes(0, Length::Argument(2)))), "strncpy stpncpy"),
    (
        Effect { returns: Returns::Into(1), ..quick(writes(1, Length::Unknown)) },
        "localtime_r gmtime_r ctime_r asctime_r",
    ),
    (
        Effect { returns: Returns::Foreign, ..PURE },
        "getenv strerror strsignal setlocale localtime gmtime ctime asctime __ctype_b_loc \
         __ctype_tolower_loc __ctype_toupper_loc inet_ntoa opendir readdir readdir64 gettext \
         zlibVersion get_crc_table sem_open gai_strerror getpwuid getpwnam getlogin ttyname nl_langinfo \
         dcgettext textdomain bindtextdomain",
    ),
    (Effect { returns: Returns::New, ..PURE }, "strdup strndup"),
    (Effect { returns: Returns::New, ..SYSTEM }, "fopen fopen64 fdopen popen tmpfile"),
];

/// Functions of `math.h`, each also with `f` or `l` at its end.
const MATHEMATICS: &str = "sqrt cbrt pow exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos \
    atan atan2 sinh cosh tanh floor ceil round lround trunc rint fabs fmod fmin fmax fma hypot erf \
    ldexp rsqrt";

pub fn effect(name: &str) -> Option<Effect> {
    static EFFECTS: LazyLock<FxHashMap<&str, Effect>> = LazyLock::new(|| {
        let rows = TABLE.iter().map(|&(effect, names)| names.split(' ').map(move |n| (n, effect)));
        rows.flatten().collect()
    });
    let attributes = name.starts_with("pthread_") && name.contains("attr_");
    let bare = name.strip_suffix(['f', 'l']).unwrap_or(name);
    EFFECTS.get(name).copied().or_else(|| match attributes {
        true if name.contains("attr_get") => Some(quick(writes_from(1))),
        true => Some(PURE),
        false => MATHEMATICS.split(' ').any(|known| known == name || known == bare).then_some(PURE),
    })
}
