// Standard output and standard error, as lines of the log.
//
// These functions take the place of libc's, which would open WASI streams. The host cannot reset an
// instance that has one open. They are weak, so that a program may have its own of these names.

#include "internal.h"
#include <errno.h>
#include <stdio.h>
#include <sys/uio.h>
#include <unistd.h>

#define MAX_LINE 1024

typedef struct {
    atoll_level level;
    size_t size;
    char line[MAX_LINE];
} stream;

static stream out = {.level = ATOLL_INFO}, err = {.level = ATOLL_WARN};

// The end of what has gone to standard error, where a program says why it is about to stop.
static char last_words[MAX_LINE];
static size_t last_words_size;

// With a mode set, libc does not ask WASI whether the stream is a terminal.
__attribute__((constructor(101))) static void unbuffer(void) { setvbuf(stdout, NULL, _IONBF, 0); }

static void end_line(stream *to) {
    if (!to->size) return;
    size_t size = to->size - (to->line[to->size - 1] == '\r');
    if (size) atoll_log(to->level, "%.*s", (int)size, to->line);
    to->size = 0;
}

static void remember(const char *text, size_t size) {
    if (size > MAX_LINE) text += size - MAX_LINE, size = MAX_LINE;
    size_t kept = last_words_size + size > MAX_LINE ? MAX_LINE - size : last_words_size;
    memmove(last_words, last_words + last_words_size - kept, kept);
    memcpy(last_words + kept, text, size);
    last_words_size = kept + size;
}

static void print(stream *to, const char *text, size_t size) {
    if (to == &err && size) remember(text, size);
    for (size_t at = 0; at < size; at++) {
        if (text[at] == '\n' || to->size == MAX_LINE) end_line(to);
        if (text[at] != '\n') to->line[to->size++] = text[at] ? text[at] : '?';
    }
}

void atoll_flush_(void) {
    // The program never exits, which is when libc would do this.
    fflush(NULL);
    end_line(&out);
    end_line(&err);
    // Only if need be, since the host has to restore each page that is written.
    if (last_words_size) last_words_size = 0;
}

__attribute__((weak)) ssize_t writev(int file, const struct iovec *parts, int count) {
    if (file != STDOUT_FILENO && file != STDERR_FILENO) return errno = EBADF, -1;
    ssize_t total = 0;
    for (int at = 0; at < count; total += parts[at++].iov_len) {
        print(file == STDOUT_FILENO ? &out : &err, parts[at].iov_base, parts[at].iov_len);
    }
    return total;
}

__attribute__((weak)) ssize_t write(int file, const void *data, size_t size) {
    return writev(file, &(struct iovec){(void *)data, size}, 1);
}

static _Noreturn void stop(const char *cause) {
    fflush(NULL);
    while (last_words_size && last_words[last_words_size - 1] == '\n') last_words_size--;
    const char *gap = last_words_size ? "\n" : "";
    atoll_trap_(atoll_format("%s%s%.*s", cause, gap, (int)last_words_size, last_words));
}

__attribute__((weak)) void abort(void) { stop("it called abort"); }

__attribute__((weak)) void _Exit(int status) {
    stop(atoll_format("it exited with status %d, where it should return", status));
}

__attribute__((weak)) void _exit(int status) { _Exit(status); }
