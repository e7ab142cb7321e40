// Write Atoll guests in C.
//
//     static const atoll_map STOCK = {"stock/"};
//
//     ATOLL_FUNCTION(buy) {
//         const char *item = atoll_as_string(atoll_field(atoll_argument(), "item"));
//         int64_t left = atoll_as_int(atoll_map_require(STOCK, item));
//         if (left == 0) return atoll_fail("sold_out", "no %s is left", item);
//         atoll_map_update(STOCK, item, atoll_int(left - 1));
//         return atoll_int(left - 1);
//     }
//
// Failures stick. After the first one, nothing more reaches the space, readers give 0, "" or NULL,
// and the call rolls back with that failure whatever it returns. So a check that is left out
// cannot commit half of a transaction.
//
// Nothing is freed by hand. What the SDK gives lasts until the function returns or, if a job's
// transaction is open, until that ends. NULL is a valid value everywhere, and stands for null.
//
// Each attempt starts from the memory that start-up left, so no global outlasts a call.

#ifndef ATOLL_H
#define ATOLL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define ATOLL_PRINTF(at) __attribute__((format(printf, at, at + 1)))
// A time to live, or a patience, without an end.
#define ATOLL_FOREVER UINT64_MAX

// Bytes that the SDK gives have a 0 after their end. `data` is NULL if there are none to give.
typedef struct {
    const uint8_t *data;
    size_t size;
} atoll_bytes;

// A value of JSON or MessagePack.
typedef struct atoll_value atoll_value;

// ---- Functions and jobs

// Each is followed by a body that returns an `atoll_value *`. A function is one transaction. A job
// runs once in each worker, and what worker 0 returns is its result.
#define ATOLL_FUNCTION(name) ATOLL_EXPORT_(#name, "function", name##_function)
#define ATOLL_JOB(name) ATOLL_EXPORT_(#name, "job", name##_job)

// Followed by a body that returns nothing. It runs once in each instance, before any function or
// job, and what it allocates or puts in globals is there in all of them. It may log, but not use
// objects. If it fails, the module is refused.
#define ATOLL_STARTUP(name) ATOLL_HOOK_(#name, name##_startup)

// The argument: as MessagePack under that label, and as JSON under any other.
atoll_value *atoll_argument(void);
// The body as text: UTF-8, or UTF-16 with a byte-order mark. One that is a JSON or MessagePack
// string is unquoted.
const char *atoll_argument_text(void);
// The body, untouched.
atoll_bytes atoll_argument_bytes(void);

// ---- Failures

// Fails with a code for the caller to match on, or with `guest_error` if that is NULL. Gives NULL.
atoll_value *atoll_fail(const char *code, const char *format, ...) ATOLL_PRINTF(2);
bool atoll_failed(void);
// If the failure has this code, takes it back and gives true.
bool atoll_catch(const char *code);
// Stops the guest. The caller gets `guest_trap` and a backtrace, as after a failed `assert`.
_Noreturn void atoll_panic(const char *format, ...) ATOLL_PRINTF(1);

// ---- Memory

// Zeroed memory. It is never NULL.
void *atoll_alloc(size_t size) __attribute__((returns_nonnull));
char *atoll_format(const char *format, ...) ATOLL_PRINTF(1);
// The bytes of a string, which is not copied.
atoll_bytes atoll_bytes_of(const char *text);

// ---- Values

typedef enum {
    ATOLL_NULL,
    ATOLL_BOOL,
    ATOLL_INT,
    // Also an integer that is too long for an int64_t.
    ATOLL_FLOAT,
    ATOLL_STRING,
    ATOLL_BINARY,
    ATOLL_ARRAY,
    ATOLL_OBJECT,
} atoll_kind;

atoll_value *atoll_bool(bool value);
atoll_value *atoll_int(int64_t value);
atoll_value *atoll_float(double value);
// These three copy. As a whole result, text goes out as plain text, and binary as raw bytes.
atoll_value *atoll_string(const char *value);
atoll_value *atoll_text(const char *value);
atoll_value *atoll_binary(atoll_bytes value);
atoll_value *atoll_array(void);
atoll_value *atoll_object(void);
// These two give the array or the object back.
atoll_value *atoll_append(atoll_value *array, atoll_value *item);
atoll_value *atoll_put(atoll_value *object, const char *name, atoll_value *item);

// A value of another kind is a failure: `invalid_argument` if it came in the argument, and
// `invalid_value` if it came from a map. So is a string that holds a 0, but not as bytes.
atoll_kind atoll_kind_of(const atoll_value *value);
bool atoll_as_bool(const atoll_value *value);
int64_t atoll_as_int(const atoll_value *value);
double atoll_as_float(const atoll_value *value);
const char *atoll_as_string(const atoll_value *value);
atoll_bytes atoll_as_bytes(const atoll_value *value);
// A field that must be there, and one that gives NULL if it is missing or null.
atoll_value *atoll_field(const atoll_value *object, const char *name);
atoll_value *atoll_find(const atoll_value *object, const char *name);
// The items of an array, or the fields of an object.
size_t atoll_length(const atoll_value *value);
atoll_value *atoll_item(const atoll_value *value, size_t index);
const char *atoll_item_name(const atoll_value *object, size_t index);

atoll_value *atoll_from_json(atoll_bytes json);
const char *atoll_to_json(const atoll_value *value);

// ---- Objects, as bytes

typedef struct {
    atoll_bytes key;
    uint64_t id;
    bool is_id;
} atoll_name;

atoll_name atoll_key(const char *key);
atoll_name atoll_binary_key(atoll_bytes key);
atoll_name atoll_id(uint64_t id);

typedef struct {
    bool exists;
    uint64_t size;
    // The last commit that changed the object, or 0 if this transaction has.
    uint64_t version;
    // In milliseconds since 1970, or ATOLL_FOREVER.
    uint64_t expires_at_ms;
} atoll_metadata;

atoll_bytes atoll_get(atoll_name name);
// Gives `count` values, with at most one round trip to each node.
atoll_bytes *atoll_get_many(const atoll_name *names, size_t count);
atoll_metadata atoll_stat(atoll_name name);
void atoll_set(atoll_name name, atoll_bytes value, uint64_t ttl_ms);
// Replaces the bytes, and keeps the expiry.
void atoll_update(atoll_name name, atoll_bytes value);
void atoll_delete(atoll_name name);
// Adds to a counter in decimal text. Adds do not conflict, so none gives the sum.
void atoll_add(atoll_name name, int64_t delta);
// Makes an object with a new id, in the same region as `near` unless that is NULL.
uint64_t atoll_allocate(atoll_bytes value, const atoll_name *near);
atoll_bytes atoll_read(atoll_name name, uint64_t offset, uint32_t length);
void atoll_write(atoll_name name, uint64_t offset, atoll_bytes bytes);

// The keys from `start` up to but without `end`. All zeros is all keys.
typedef struct {
    atoll_bytes start;
    atoll_bytes end;
    bool reverse;
    bool keys_only;
} atoll_range;

typedef struct atoll_cursor atoll_cursor;

atoll_range atoll_prefix(const char *prefix);
atoll_cursor *atoll_scan(atoll_range range);
// False at the end, and after a failure. `key` and `value` may be NULL.
bool atoll_next(atoll_cursor *cursor, atoll_bytes *key, atoll_bytes *value);

// ---- Maps, whose values are stored as JSON under the prefix and the key

typedef struct {
    const char *prefix;
} atoll_map;

// NULL if there is no such key.
atoll_value *atoll_map_get(atoll_map map, const char *key);
// Fails with `not_found` if there is no such key.
atoll_value *atoll_map_require(atoll_map map, const char *key);
bool atoll_map_has(atoll_map map, const char *key);
void atoll_map_set(atoll_map map, const char *key, const atoll_value *value);
void atoll_map_set_ttl(atoll_map map, const char *key, const atoll_value *value, uint64_t ttl_ms);
// Stores a value that was read and changed. Unlike `atoll_map_set`, it keeps the expiry.
void atoll_map_update(atoll_map map, const char *key, const atoll_value *value);
void atoll_map_delete(atoll_map map, const char *key);
atoll_cursor *atoll_map_scan(atoll_map map);
bool atoll_map_next(atoll_cursor *cursor, const char **key, atoll_value **value);
// A map of counters. One that is missing counts as 0.
void atoll_counter_add(atoll_map map, const char *key, int64_t delta);
int64_t atoll_counter_get(atoll_map map, const char *key);

// ---- The log, the clock, chance, the caller, and calls for later

typedef enum { ATOLL_DEBUG, ATOLL_INFO, ATOLL_WARN, ATOLL_ERROR } atoll_level;

void atoll_log(atoll_level level, const char *format, ...) ATOLL_PRINTF(2);
// The transaction's time, in milliseconds since 1970. It stands still during an attempt.
uint64_t atoll_now_ms(void);
// Random bytes, fit for secrets.
void atoll_random(void *buffer, size_t size);

typedef struct {
    // `admin`, `owner`, `write`, `read` or `call`.
    const char *role;
    // The id of a tenant's token, or NULL.
    const char *token;
    // The id of the schedule that makes this call, or NULL.
    const char *schedule;
} atoll_identity;

atoll_identity atoll_caller(void);

// All but `function` may be left at zero.
typedef struct {
    const char *function;
    const atoll_value *argument;
    // When it is due, in milliseconds since 1970.
    uint64_t at_ms;
    // Makes it due again this long after each time, until it is cancelled.
    uint64_t every_ms;
    // One that is in use replaces that schedule.
    const char *id;
    // Another module of this space.
    const char *module;
} atoll_call;

// These take effect when the transaction commits. The first gives the schedule's id.
const char *atoll_schedule(atoll_call call);
bool atoll_cancel(const char *id);

// ---- For a job's workers only

typedef struct {
    const char *job;
    // From 0 to `count` - 1.
    uint32_t index;
    uint32_t count;
    // 1 at this worker's first start, and more at each later one.
    uint32_t incarnation;
    // A prefix for keys of the job's own, which are deleted when it has ended.
    const char *scratch;
} atoll_worker;

typedef enum { ATOLL_STRICT, ATOLL_SNAPSHOT, ATOLL_RELEASE } atoll_consistency;
typedef enum { ATOLL_AUTO, ATOLL_MINE, ATOLL_VALIDATOR, ATOLL_EVERYONE } atoll_audience;
typedef enum { ATOLL_SHARED, ATOLL_EXCLUSIVE } atoll_mode;
typedef atoll_value *atoll_work(void *context);

atoll_worker atoll_self(void);
// Lets a strict transaction on keys that nobody else writes return before it is logged. Should such
// a commit be undone, the worker is started again. atoll_sync waits for the log.
void atoll_allow_local_commits(bool allowed);
// Runs `work` as one transaction, again after each conflict. A failure rolls it back. The value
// that it returns is copied out, and is all of the transaction's memory that lasts.
atoll_value *atoll_transact(atoll_consistency level, atoll_work *work, void *context);
// Runs `look` as a transaction until it gives something other than NULL, or the time runs out. In
// between, the worker sleeps until something that it read changes.
atoll_value *atoll_wait_for(atoll_work *look, void *context, uint64_t timeout_ms);
// Within a transaction: says which nodes are sent an object's changes.
void atoll_hint(atoll_name name, atoll_audience audience);
// Publishes this worker's commits at ATOLL_RELEASE, and catches up with the others'.
void atoll_sync(void);
// Sleeps until each worker has reached a barrier of at least this number, or has returned.
void atoll_barrier(uint32_t number);
void atoll_progress(uint64_t done, uint64_t total);
// Runs `work`, and gives up the locks that it took. After a deadlock it is run again.
atoll_value *atoll_with_locks(atoll_work *work, void *context);
// Within such work, between transactions. False means that the time ran out, or a failure.
bool atoll_lock(const char *name, atoll_mode mode, uint64_t timeout_ms);
void atoll_unlock(const char *name);

// ---- What the macros are made of

typedef struct atoll_export_ {
    const char *name;
    const char *kind;
    atoll_value *(*run)(void);
    struct atoll_export_ *next;
} atoll_export_;

void atoll_register_(atoll_export_ *entry);

#define ATOLL_EXPORT_(name, kind, run)                              \
    static atoll_value *run(void);                                  \
    __attribute__((constructor)) static void run##_register(void) { \
        static atoll_export_ entry = {name, kind, run, NULL};       \
        atoll_register_(&entry);                                    \
    }                                                               \
    static atoll_value *run(void)

typedef struct atoll_hook_ {
    const char *name;
    void (*run)(void);
    struct atoll_hook_ *next;
} atoll_hook_;

void atoll_register_hook_(atoll_hook_ *hook);

#define ATOLL_HOOK_(name, run)                                      \
    static void run(void);                                          \
    __attribute__((constructor)) static void run##_register(void) { \
        static atoll_hook_ hook = {name, run, NULL};                \
        atoll_register_hook_(&hook);                                \
    }                                                               \
    static void run(void)

#endif
