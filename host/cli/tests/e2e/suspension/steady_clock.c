/* Preloaded into a process, it makes a SIGSTOP look like a suspension of the machine:
 * CLOCK_MONOTONIC leaves out every long gap between two readings, and the other clocks go on. */

#define _GNU_SOURCE
#include <pthread.h>
#include <stdint.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static const int64_t SECOND_NS = 1000000000;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int64_t last_ns, skipped_ns;

int clock_gettime(clockid_t clock, struct timespec *time) {
    if (clock != CLOCK_MONOTONIC) {
        return (int)syscall(SYS_clock_gettime, clock, time);
    }
    pthread_mutex_lock(&lock);
    int result = (int)syscall(SYS_clock_gettime, clock, time);
    int64_t now_ns = time->tv_sec * SECOND_NS + time->tv_nsec;
    if (last_ns != 0 && now_ns - last_ns > SECOND_NS) {
        skipped_ns += now_ns - last_ns;
    }
    last_ns = now_ns;
    time->tv_sec = (now_ns - skipped_ns) / SECOND_NS;
    time->tv_nsec = (now_ns - skipped_ns) % SECOND_NS;
    pthread_mutex_unlock(&lock);
    return result;
}
