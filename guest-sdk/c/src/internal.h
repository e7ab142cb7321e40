// What the SDK's files share. `guest.h` is generated from the WIT by `atoll build`.

#ifndef ATOLL_INTERNAL_H
#define ATOLL_INTERNAL_H

#include "atoll.h"
#include "guest.h"
#include <stdlib.h>
#include <string.h>

// How deep arrays and objects may nest, which also stops a value that contains itself.
#define MAX_DEPTH 128

// Allocations that are freed together.
typedef struct block *arena;

extern arena atoll_call_arena_, atoll_transaction_arena_;
// The one of those two that new things go to.
extern arena *atoll_arena_;

void *atoll_alloc_in_(arena *owner, size_t size);
void atoll_release_(arena *owner);
atoll_bytes atoll_copy_in_(arena *owner, atoll_bytes bytes);

// Bytes that grow, and always have a 0 after their end.
typedef struct {
    uint8_t *data;
    size_t size, capacity;
} buffer;

void atoll_push_(buffer *to, const void *data, size_t size);
void atoll_push_utf8_(buffer *to, uint32_t code_point);
// How many bytes at the start are valid UTF-8.
size_t atoll_utf8_prefix_(atoll_bytes bytes);
// A copy for the host, which traps on a string that is not UTF-8.
guest_string_t atoll_host_string_(const char *text);
// These copy what the host gave, and free it.
atoll_bytes atoll_adopt_(guest_list_u8_t list);
const char *atoll_adopt_string_(guest_string_t string);

// Where a value came from, and so who is to blame if it does not fit.
typedef struct {
    const char *code;
    const char *what;
} origin;

typedef struct {
    atoll_bytes name;
    atoll_value *value;
} member;

struct atoll_value {
    atoll_kind kind;
    bool is_text;
    arena *owner;
    origin from;
    // The field that it was read from, for messages.
    const char *name;
    // A bool, or an int.
    int64_t integer;
    double real;
    // A string, a binary, or the digits of an integer that is too long.
    atoll_bytes bytes;
    member *members;
    size_t length, capacity;
};

atoll_value *atoll_new_(atoll_kind kind);
void atoll_add_member_(atoll_value *container, atoll_bytes name, atoll_value *item);
atoll_value *atoll_clone_(arena *owner, atoll_value *value, int depth);
atoll_value *atoll_blame_(origin from, const char *complaint);
// Fails if a value at this depth is too deep to write.
bool atoll_is_too_deep_(int depth);

atoll_value *atoll_read_json_(atoll_bytes json, origin from);
atoll_value *atoll_read_packed_(atoll_bytes packed, origin from);
atoll_bytes atoll_to_packed_(const atoll_value *value);

typedef struct {
    bool is_set;
    char code[65];
    char message[4097];
} failure;

extern failure atoll_failure_;

// Runs the hooks, and ends start-up.
void atoll_start_(void);
extern bool atoll_has_started_;
// Ends the output of a call or of start-up, and logs the lines that were left open.
void atoll_flush_(void);
// Stops the guest, and has the caller see this message.
_Noreturn void atoll_trap_(const char *message);

// Where the host's operations put a refusal.
extern atoll_space_types_error_t atoll_refusal_;
bool atoll_accepted_(bool is_ok);
// Runs an operation of the host unless there is a failure, and says whether it succeeded.
#define ASK(operation, ...) \
    (!atoll_failed() &&     \
     atoll_accepted_(atoll_space_##operation(__VA_ARGS__ __VA_OPT__(, ) & atoll_refusal_)))

atoll_space_types_name_t *atoll_host_name_(atoll_name name, atoll_space_types_name_t *place);
#define HOST_NAME(name) atoll_host_name_(name, &(atoll_space_types_name_t){0})
#define HOST_LIST(bytes) (&(guest_list_u8_t){(uint8_t *)(bytes).data, (bytes).size})
#define UNLESS_FOREVER(time) ((time) == ATOLL_FOREVER ? NULL : &(time))

#endif
