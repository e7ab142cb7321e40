// Failures, and all that the host offers besides objects and jobs.

#include "internal.h"
#include <stdarg.h>
#include <stdio.h>

// The most that the host gives in one call.
#define MAX_RANDOM_BYTES (64 << 10)

// Formats the arguments that follow `format` into so many bytes, and gives the whole length.
#define FORMAT(text, size, format)                            \
    ({                                                        \
        va_list arguments;                                    \
        va_start(arguments, format);                          \
        int whole = vsnprintf(text, size, format, arguments); \
        va_end(arguments);                                    \
        whole < 0 ? 0 : (size_t)whole;                        \
    })

failure atoll_failure_;
atoll_space_types_error_t atoll_refusal_;

char *atoll_format(const char *format, ...) {
    size_t size = FORMAT(NULL, 0, format) + 1;
    char *text = atoll_alloc(size);
    (void)FORMAT(text, size, format);
    return text;
}

atoll_value *atoll_fail(const char *code, const char *format, ...) {
    if (atoll_failed()) return NULL;
    atoll_failure_.is_set = true;
    snprintf(atoll_failure_.code, sizeof atoll_failure_.code, "%s", code ? code : "guest_error");
    (void)FORMAT(atoll_failure_.message, sizeof atoll_failure_.message, format);
    return NULL;
}

bool atoll_failed(void) { return atoll_failure_.is_set; }

bool atoll_catch(const char *code) {
    bool is_caught =
        atoll_failed() && strcmp(atoll_failure_.code, code ? code : "guest_error") == 0;
    if (is_caught) atoll_failure_.is_set = false;
    return is_caught;
}

bool atoll_accepted_(bool is_ok) {
    if (!is_ok) {
        const char *code = atoll_adopt_string_(atoll_refusal_.code);
        atoll_fail(code, "%s", atoll_adopt_string_(atoll_refusal_.message));
    }
    return is_ok;
}

void atoll_panic(const char *format, ...) {
    char text[1024];
    (void)FORMAT(text, sizeof text, format);
    atoll_trap_(text);
}

void atoll_trap_(const char *message) {
    atoll_flush_();
    guest_string_t sound = atoll_host_string_(message);
    atoll_space_host_panicking(&sound);
    __builtin_trap();
}

// Takes the place of libc's, whose message would reach the log but not the caller.
_Noreturn void __assert_fail(const char *condition, const char *file, int line,
                             const char *within) {
    atoll_panic("assertion `%s` failed in %s (at %s:%d)", condition, within, file, line);
}

void atoll_log(atoll_level level, const char *format, ...) {
    // A worker may log without end, so the line does not stay in its arena.
    arena own = NULL, *outer = atoll_arena_;
    char text[2048];
    (void)FORMAT(text, sizeof text, format);
    atoll_arena_ = &own;
    guest_string_t line = atoll_host_string_(text);
    atoll_arena_ = outer;
    atoll_space_host_log(level, &line);
    atoll_release_(&own);
}

uint64_t atoll_now_ms(void) { return atoll_space_host_now_ms(); }

void atoll_random(void *buffer, size_t size) {
    for (size_t at = 0; at < size; at += MAX_RANDOM_BYTES) {
        guest_list_u8_t bytes;
        atoll_space_host_random(size - at < MAX_RANDOM_BYTES ? size - at : MAX_RANDOM_BYTES,
                                &bytes);
        memcpy((uint8_t *)buffer + at, bytes.ptr, bytes.len);
        guest_list_u8_free(&bytes);
    }
}

static const char *adopt_optional(guest_option_string_t string) {
    return string.is_some ? atoll_adopt_string_(string.val) : NULL;
}

atoll_identity atoll_caller(void) {
    atoll_space_identity_caller_t who;
    atoll_space_identity_who(&who);
    const char *role = atoll_adopt_string_(who.role);
    return (atoll_identity){role, adopt_optional(who.token), adopt_optional(who.schedule)};
}

const char *atoll_schedule(atoll_call call) {
    atoll_space_schedule_call_t due = {
        .module = {call.module != NULL, atoll_host_string_(call.module)},
        .function = atoll_host_string_(call.function),
        .argument = atoll_host_string_(atoll_to_json(call.argument)),
        .at_ms = call.at_ms,
        .every_ms = {call.every_ms != 0, call.every_ms},
    };
    guest_string_t wanted = atoll_host_string_(call.id), id;
    return ASK(schedule_enqueue, call.id ? &wanted : NULL, &due, &id) ? atoll_adopt_string_(id)
                                                                      : "";
}

bool atoll_cancel(const char *id) {
    guest_string_t wanted = atoll_host_string_(id);
    bool was_there;
    return ASK(schedule_cancel, &wanted, &was_there) && was_there;
}
