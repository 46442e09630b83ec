/*
 * Simulated disks, preloaded into nginx. Reads of files under a folder named diskN queue for that
 * disk, which delivers DISK_RATE bytes a second. The event loop finds no file in memory, and a thread's
 * read from a file's start brings it in for one request.
 */

#define _GNU_SOURCE

#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define DISKS 64
#define SECOND 1000000000LL

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long long busy_until[DISKS];

static void
queue_for(int disk, ssize_t length)
{
    struct timespec time;
    long long now, done;

    clock_gettime(CLOCK_MONOTONIC, &time);
    now = time.tv_sec * SECOND + time.tv_nsec;

    pthread_mutex_lock(&lock);
    done = (busy_until[disk] > now ? busy_until[disk] : now) + length * SECOND / DISK_RATE;
    busy_until[disk] = done;
    pthread_mutex_unlock(&lock);

    time = (struct timespec) { done / SECOND, done % SECOND };
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL);
}

ssize_t
pread64(int fd, void *bytes, size_t length, off64_t offset)
{
    char link[32], path[PATH_MAX] = "";
    const char *folder;
    ssize_t got = syscall(SYS_pread64, fd, bytes, length, offset);

    snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
    if (offset > 0 || gettid() == getpid()) {
        return got;
    }
    if (got > 0 && readlink(link, path, sizeof(path) - 1) > 0 && (folder = strstr(path, "/disk"))) {
        queue_for(atoi(folder + 5) % DISKS, got);
    }
    return got;
}

int
mincore(void *start, size_t length, unsigned char *pages)
{
    (void) start;
    memset(pages, gettid() != getpid(), (length + 4095) / 4096);
    return 0;
}
