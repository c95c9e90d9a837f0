/* signals.c: our handler stands in for the default action, and the program is told that it is the
 * default. Python, for one, sets its handler of SIGINT only if it finds none. */
#include "inspect/signals.h"

#include "inspect/process.h"
#include "inspect/reports.h"
#include "os/file.h"
#include "os/imports.h"
#include "os/os.h"

#include <errno.h>
#include <signal.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum {
    /* A thread that holds a lock of the heap is let go on, and the signal comes again. */
    RETRY_MS = 1,
    RETRIES = 20,
    /* A second signal ends the process at once, unless it is an echo: timeout(1) sends two. */
    ECHO_MS = 1000,
    /* Reports that hang, as on a full pipe, must not keep the process alive for good. */
    PATIENCE_MS = 90000,
};

static const struct {
    int number;
    const char *reason;
} endings[] = {
    {SIGINT, "on SIGINT"},   {SIGTERM, "on SIGTERM"}, {SIGHUP, "on SIGHUP"},
    {SIGQUIT, "on SIGQUIT"}, {SIGABRT, "on SIGABRT"},
};
enum { ENDINGS = sizeof endings / sizeof *endings };

/* Sequentially consistent. */
static _Atomic int doomed_by;         /* the signal that is to end the process */
static _Atomic size_t dying_since_ms; /* when its reports began */
static _Atomic int own_id;            /* a child of vfork() shares the memory, but not this */

/* NULL for a signal that is none of ours. */
static const char *reason_for(int number) {
    if (number && (size_t)number == tm_option(report_signal))
        return "on request";
    for (size_t i = 0; i < ENDINGS; i++)
        if (endings[i].number == number)
            return endings[i].reason;
    return NULL;
}

static void on_signal(int number, siginfo_t *info, void *context);

static bool is_ours(const struct sigaction *action) { return action->sa_sigaction == on_signal; }

/* The handler blocks the signals that would run the program's code in the midst of a report. */
static struct sigaction our_action(int number) {
    struct sigaction action = {.sa_sigaction = on_signal, .sa_flags = SA_SIGINFO | SA_RESTART};
    sigfillset(&action.sa_mask);
    static const int heard[] = {SIGSEGV, SIGBUS, SIGURG, SIGINT, SIGTERM, SIGHUP, SIGQUIT};
    bool is_request = (size_t)number == tm_option(report_signal);
    for (size_t i = 0; i < (is_request ? 3 : sizeof heard / sizeof *heard); i++)
        sigdelset(&action.sa_mask, heard[i]);
    action.sa_flags |= is_request ? 0 : SA_NODEFER;
    return action;
}

static void handle_if_default(int number) {
    struct sigaction action;
    if (sigaction(number, NULL, &action) != 0 || action.sa_handler != SIG_DFL)
        return;
    action = our_action(number);
    sigaction(number, &action, NULL);
}

/* Raw, since libc's timers may allocate. The signal carries tries. */
static bool send_later(int number, long ms, int tries) {
    struct sigevent event = {
        .sigev_notify = SIGEV_SIGNAL, .sigev_signo = number, .sigev_value.sival_int = tries};
    long once[] = {0, 0, ms / 1000, ms % 1000 * 1000000};
    int timer;
    return syscall(SYS_timer_create, CLOCK_MONOTONIC, &event, &timer) == 0 &&
           syscall(SYS_timer_settime, timer, 0, once, NULL) == 0;
}

/* Returns only in a namespace's first process, which the kernel spares. */
static void die_by(int number) {
    sigset_t only;
    sigemptyset(&only);
    sigaddset(&only, number);
    signal(number, SIG_DFL);
    pthread_sigmask(SIG_UNBLOCK, &only, NULL);
    raise(number);
}

/* After an abort the heap may be too damaged to report on. */
static void on_fault(int number) {
    (void)number;
    die_by(doomed_by);
}

static void report_and_die(int number, const char *reason) {
    size_t now = (size_t)tm_os_now_ms() | 1, since = 0;
    if (!atomic_compare_exchange_strong(&dying_since_ms, &since, now)) {
        while (number == SIGABRT && !tm_reports_lock_is_mine()) /* abort() would not wait */
            tm_os_sleep_ms(ECHO_MS);
        if (now - since >= ECHO_MS)
            die_by(doomed_by);
        return;
    }
    signal(SIGSEGV, on_fault);
    signal(SIGBUS, on_fault);
    send_later(number == SIGABRT ? SIGTERM : number, PATIENCE_MS, RETRIES);
    if (!tm_reports_lock_is_mine()) {
        tm_reports_lock(); /* for good, so that another thread's exit() does not come first */
        tm_reports_write(TM_AT_DEATH, reason);
    }
    die_by(doomed_by);
}

static void respond(int number, const siginfo_t *info) {
    bool is_request = (size_t)number == tm_option(report_signal);
    /* The kernel sends SIGURG for a socket, and runtimes send it to their own threads. */
    if (number == SIGURG && (info->si_code > 0 || info->si_code == SI_TKILL))
        return;
    /* The first process of a container is not ended by a signal that it does not handle. */
    is_request |= own_id == 1 && number != SIGABRT;
    if (own_id != tm_process_id()) {
        if (!is_request)
            die_by(number);
        return;
    }
    int tries = 0;
    if (info->si_code == SI_TIMER) {
        tries = info->si_value.sival_int;
        syscall(SYS_timer_delete, info->si_timerid);
    }
    if (!is_request)
        atomic_compare_exchange_strong(&doomed_by, &(int){0}, number);
    if (number != SIGABRT && !dying_since_ms && tries < RETRIES && !tm_reports_can_start() &&
        send_later(number, RETRY_MS, tries + 1))
        return;
    if (!is_request)
        report_and_die(number, reason_for(number));
    else if (!tm_reports_lock_is_mine())
        tm_reports_write(TM_MEANWHILE, reason_for(number));
}

static void on_signal(int number, siginfo_t *info, void *context) {
    (void)context;
    int saved = errno;
    /* Code that was loaded later sees this handler, and may call it from the one that it sets. */
    struct sigaction now;
    if (sigaction(number, NULL, &now) == 0 && is_ours(&now))
        respond(number, info && now.sa_flags & SA_SIGINFO ? info : &(siginfo_t){0});
    errno = saved;
}

/* What the program calls ----------------------------------------------------------------------- */

static int sigaction_for_program(int number, const struct sigaction *action,
                                 struct sigaction *before) {
    struct sigaction ours = our_action(number);
    if (action && action->sa_handler == SIG_DFL && reason_for(number) && !dying_since_ms)
        action = &ours;
    int result = sigaction(number, action, before);
    if (result == 0 && before && is_ours(before))
        *before = (struct sigaction){.sa_handler = SIG_DFL};
    return result;
}

static void stand_in_again(int number) {
    int saved = errno;
    if (reason_for(number) && !dying_since_ms)
        handle_if_default(number);
    errno = saved;
}

/* With SA_RESETHAND the kernel restores the default, and the handler then sends the signal anew. */
static int raise_for_program(int number) {
    stand_in_again(number);
    return raise(number);
}

static int kill_for_program(pid_t process, int number) {
    stand_in_again(number);
    return kill(process, number);
}

static sighandler_t after_signal(int number, sighandler_t before) {
    stand_in_again(number);
    return is_ours(&(struct sigaction){.sa_handler = before}) ? SIG_DFL : before;
}

static sighandler_t signal_for_program(int number, sighandler_t handler) {
    return after_signal(number, signal(number, handler));
}

#ifdef __GLIBC__ /* what signal() is in a program that is compiled as strict ISO C */
static sighandler_t sysv_signal_for_program(int number, sighandler_t handler) {
    return after_signal(number, sysv_signal(number, handler));
}
#endif

void tm_signals_start(void) {
    static const struct tm_import imports[] = {
        {"sigaction", (void (*)(void))sigaction_for_program},
        {"signal", (void (*)(void))signal_for_program},
        {"raise", (void (*)(void))raise_for_program},
        {"kill", (void (*)(void))kill_for_program},
#ifdef __GLIBC__
        {"__sysv_signal", (void (*)(void))sysv_signal_for_program},
#endif
        {NULL, NULL},
    };
    own_id = tm_process_id();
    tm_imports_redirect(imports);
    for (int number = 1; number < NSIG; number++)
        if (reason_for(number))
            handle_if_default(number);
}

void tm_signals_after_fork(void) {
    own_id = tm_process_id();
    doomed_by = 0;
    dying_since_ms = 0;
}

void tm_signals_finish(void) {
    if (doomed_by)
        die_by(doomed_by);
}
