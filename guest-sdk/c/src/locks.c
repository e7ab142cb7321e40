// Shared and exclusive locks, which a worker holds across its transactions.

#include "internal.h"

// As many as the host lets a worker have, and one that it was refused.
#define MAX_LOCKS 65
#define MAX_NAME_BYTES 256

typedef struct {
    char name[MAX_NAME_BYTES + 1];
    atoll_mode mode;
} lock;

typedef struct {
    lock locks[MAX_LOCKS];
    size_t count;
} lock_set;

// The wishes are what the work has waited for and not released, or was refused for a deadlock.
static lock_set held, wishes;
static bool is_locking, is_deadlocked;

static lock *find(lock_set *set, const char *name) {
    for (size_t at = 0; at < set->count; at++) {
        if (!strcmp(set->locks[at].name, name)) return &set->locks[at];
    }
    return NULL;
}

static void insert(lock_set *set, const char *name, atoll_mode mode) {
    lock *present = find(set, name);
    if (present) {
        if (mode > present->mode) present->mode = mode;
    } else if (set->count < MAX_LOCKS) {
        present = &set->locks[set->count++];
        strncpy(present->name, name, MAX_NAME_BYTES);
        present->mode = mode;
    }
}

static void erase(lock_set *set, const char *name) {
    lock *present = find(set, name);
    if (present) *present = set->locks[--set->count];
}

static bool has_failed_with_deadlock(void) {
    return atoll_failed() && !strcmp(atoll_failure_.code, "deadlock");
}

static bool take(const char *name, atoll_mode mode, uint64_t timeout_ms) {
    bool is_taken;
    if (!ASK(locks_lock, HOST_LIST(atoll_bytes_of(name)), mode, UNLESS_FOREVER(timeout_ms),
             &is_taken)) {
        is_deadlocked |= has_failed_with_deadlock();
        return false;
    }
    if (is_taken) insert(&held, name, mode);
    return is_taken;
}

bool atoll_lock(const char *name, atoll_mode mode, uint64_t timeout_ms) {
    if (!is_locking) atoll_fail("invalid", "take locks within `atoll_with_locks`");
    if (atoll_failed()) return false;
    bool is_taken = take(name, mode, timeout_ms);
    bool is_wished = timeout_ms == ATOLL_FOREVER && (is_taken || has_failed_with_deadlock());
    if (is_wished) insert(&wishes, name, mode);
    return is_taken;
}

void atoll_unlock(const char *name) {
    if (!name || !ASK(locks_unlock, (&(guest_list_list_u8_t){HOST_LIST(atoll_bytes_of(name)), 1})))
        return;
    erase(&held, name);
    erase(&wishes, name);
}

// It does so after a failure too.
static void release_all(void) {
    guest_list_u8_t names[MAX_LOCKS];
    if (!held.count) return;
    for (size_t at = 0; at < held.count; at++)
        names[at] = *HOST_LIST(atoll_bytes_of(held.locks[at].name));
    // `unlock` would sync too, but if that were refused it would leave the locks held.
    atoll_accepted_(atoll_space_jobs_sync(&atoll_refusal_));
    atoll_accepted_(
        atoll_space_locks_unlock(&(guest_list_list_u8_t){names, held.count}, &atoll_refusal_));
    held.count = 0;
}

static int by_name(const void *left, const void *right) {
    return strcmp(((const lock *)left)->name, ((const lock *)right)->name);
}

// A later run first takes what the last one wished for, in order, so as not to meet its fate.
atoll_value *atoll_with_locks(atoll_work *work, void *context) {
    if (is_locking) atoll_fail("invalid", "`atoll_with_locks` does not nest");
    if (atoll_failed()) return NULL;
    atoll_value *result = NULL;
    is_locking = true;
    wishes.count = 0;
    do {
        is_deadlocked = false;
        qsort(wishes.locks, wishes.count, sizeof(lock), by_name);
        for (lock *it = wishes.locks; it < wishes.locks + wishes.count; it++) {
            take(it->name, it->mode, ATOLL_FOREVER);
        }
        if (!atoll_failed()) {
            wishes.count = 0;
            result = work(context);
        }
        release_all();
    } while (is_deadlocked && atoll_catch("deadlock"));
    is_locking = false;
    return atoll_failed() ? NULL : result;
}
