/* Preloaded into a daemon, this imitates disks that few kernels let a test set up.
 *
 * With QUOTA_DIRECTORY and QUOTA_FILE, the files in that directory may take as many KiB as that
 * file says. As under a real quota, statvfs shows nothing of it, a write that needs new space
 * fails with EDQUOT, and an overwrite succeeds.
 *
 * With NO_HOLES, holes cannot be punched.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_in(int fd, const char *directory) {
    char link[64], path[PATH_MAX] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return readlink(link, path, sizeof path - 1) > 0 && !strncmp(path, directory, strlen(directory));
}

static long long bytes_used(const char *directory) {
    long long sum = 0;
    struct stat file;
    DIR *entries = opendir(directory);
    for (struct dirent *entry; (entry = readdir(entries));) {
        if (!fstatat(dirfd(entries), entry->d_name, &file, 0) && S_ISREG(file.st_mode)) {
            sum += file.st_blocks * 512;
        }
    }
    closedir(entries);
    return sum;
}

static long long bytes_allowed(void) {
    long long kib = 0;
    FILE *file = fopen(getenv("QUOTA_FILE"), "r");
    if (fscanf(file, "%lld", &kib) != 1) kib = 0;
    fclose(file);
    return kib * 1024;
}

ssize_t pwrite64(int fd, const void *data, size_t length, off64_t offset) {
    const char *directory = getenv("QUOTA_DIRECTORY");
    if (directory && is_in(fd, directory)) {
        off64_t end = offset + length;
        off64_t hole = lseek64(fd, offset, SEEK_HOLE);
        long long needed = end - (hole < 0 ? offset : hole);
        if (needed > 0 && bytes_used(directory) + needed > bytes_allowed()) {
            errno = EDQUOT;
            return -1;
        }
    }
    return syscall(SYS_pwrite64, fd, data, length, offset);
}

ssize_t pwrite(int fd, const void *data, size_t length, off_t offset) {
    return pwrite64(fd, data, length, offset);
}

int fallocate(int fd, int mode, off_t offset, off_t length) {
    if (getenv("NO_HOLES")) {
        errno = EOPNOTSUPP;
        return -1;
    }
    return syscall(SYS_fallocate, fd, mode, offset, length);
}
