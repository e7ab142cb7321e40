// Start-up: all that runs before the host takes the snapshot that each attempt starts from.

#include "internal.h"

// Heap that is there already when a call starts, so that most calls need not grow the memory.
#define SPARE_BYTES (128 << 10)

static atoll_hook_ *hooks, **hooks_end = &hooks;
bool atoll_has_started_;

void atoll_register_hook_(atoll_hook_ *hook) {
    *hooks_end = hook;
    hooks_end = &hook->next;
}

void atoll_start_(void) {
    for (atoll_hook_ *hook = hooks; hook; hook = hook->next) {
        hook->run();
        if (atoll_failed()) {
            atoll_panic("the start-up hook `%s` failed: %s", hook->name, atoll_failure_.message);
        }
    }
    atoll_flush_();
    // Volatile, or the compiler would leave out both calls.
    void *volatile spare = malloc(SPARE_BYTES);
    free(spare);
    atoll_has_started_ = true;
}
