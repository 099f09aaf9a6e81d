// Preloaded into a process under test. Before each sync it sends the path to the test, and waits
// for one byte: 0 lets the real call go ahead, and anything else fails it.

#define _GNU_SOURCE
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

static int intercept(long call, int file) {
    char link[32], path[PATH_MAX], refused = 1;
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    ssize_t len = readlink(link, path, sizeof path);

    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s", getenv("SYNC_SOCKET"));
    int test = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    int answered = len > 0 && connect(test, (struct sockaddr *)&address, sizeof address) == 0 &&
                   write(test, path, len) == len && shutdown(test, SHUT_WR) == 0 &&
                   read(test, &refused, 1) == 1;
    close(test);
    if (!answered || refused) {
        errno = EIO;
        return -1;
    }
    return syscall(call, file);
}

int fsync(int file) { return intercept(SYS_fsync, file); }

int fdatasync(int file) { return intercept(SYS_fdatasync, file); }
