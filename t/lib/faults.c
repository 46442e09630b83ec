/*
 * Disk faults for tests, preloaded into nginx so that they need neither root nor a mount.
 *
 * A disk is a folder DISK/cache. While DISK/fault holds one of these words, calls on its files
 * fail as follows:
 *
 *   readonly     creating a file fails with EROFS
 *   full         writing and reserving fail with ENOSPC
 *   fills        as "full", but only past the first 1.5 MiB of a file
 *   unreadable   opening an existing file fails with EACCES
 *   bad-read     reading fails with EIO
 *   bad-write    writing fails with EIO past the first 64 KiB of a file
 *   hung         syncing blocks
 */

#define _GNU_SOURCE

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(name) *) dlsym(RTLD_NEXT, #name))

static int
path_has(const char *path, const char *fault)
{
    char control[PATH_MAX], word[32] = "";
    const char *end = NULL, *at;
    int fd, saved = errno;

    for (at = strstr(path, "/cache"); at; at = strstr(at + 1, "/cache")) {
        if (at[6] == '/' || at[6] == '\0') {
            end = at;
        }
    }
    if (end == NULL) {
        return 0;
    }
    snprintf(control, sizeof(control), "%.*s/fault", (int) (end - path), path);
    fd = syscall(SYS_openat, AT_FDCWD, control, O_RDONLY);
    if (fd != -1) {
        syscall(SYS_read, fd, word, sizeof(word) - 1);
        close(fd);
    }
    errno = saved;
    return strcmp(word, fault) == 0;
}

static int
fd_has(int fd, const char *fault)
{
    char link[32], path[PATH_MAX] = "";

    snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
    return readlink(link, path, sizeof(path) - 1) > 0 && path_has(path, fault);
}

static int
fail(int error)
{
    errno = error;
    return -1;
}

static int
lacks_room(int fd, off_t end)
{
    return fd_has(fd, "full") || (end > 1536 * 1024 && fd_has(fd, "fills"));
}

static int
write_error(int fd, off_t end)
{
    return lacks_room(fd, end) ? ENOSPC : end > 65536 && fd_has(fd, "bad-write") ? EIO : 0;
}

int
open64(const char *path, int flags, ...)
{
    va_list arguments;
    int creates = flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE, mode;

    va_start(arguments, flags);
    mode = creates ? va_arg(arguments, int) : 0;
    va_end(arguments);

    if (creates && path_has(path, "readonly")) {
        return fail(EROFS);
    }
    if (!creates && path_has(path, "unreadable")) {
        return fail(EACCES);
    }
    return REAL(open64)(path, flags, mode);
}

int open(const char *path, int flags, ...) __attribute__((alias("open64")));

ssize_t
write(int fd, const void *bytes, size_t length)
{
    int error = write_error(fd, length);

    return error ? fail(error) : REAL(write)(fd, bytes, length);
}

ssize_t
pwrite64(int fd, const void *bytes, size_t length, off64_t offset)
{
    int error = write_error(fd, offset + length);

    return error ? fail(error) : REAL(pwrite64)(fd, bytes, length, offset);
}

ssize_t
pwritev64(int fd, const struct iovec *parts, int count, off64_t offset)
{
    off_t end = offset;
    int error;

    for (int i = 0; i < count; i++) {
        end += parts[i].iov_len;
    }
    error = write_error(fd, end);
    return error ? fail(error) : REAL(pwritev64)(fd, parts, count, offset);
}

int
fallocate(int fd, int mode, off_t offset, off_t length)
{
    return lacks_room(fd, offset + length) ? fail(ENOSPC) : REAL(fallocate)(fd, mode, offset, length);
}

ssize_t
pread64(int fd, void *bytes, size_t length, off64_t offset)
{
    return fd_has(fd, "bad-read") ? fail(EIO) : REAL(pread64)(fd, bytes, length, offset);
}

int
fdatasync(int fd)
{
    for (int turn = 0; turn < 6000 && fd_has(fd, "hung"); turn++) {
        usleep(10000);
    }
    return REAL(fdatasync)(fd);
}
