// One worker of a job, and the transactions that it opens.

#include "internal.h"

atoll_worker atoll_self(void) {
    atoll_space_jobs_worker_t self;
    atoll_space_jobs_identify(&self);
    const char *job = atoll_adopt_string_(self.job), *scratch = atoll_adopt_string_(self.scratch);
    return (atoll_worker){job, self.index, self.count, self.incarnation, scratch};
}

void atoll_allow_local_commits(bool allowed) { atoll_space_jobs_allow_local_commits(allowed); }

// Leaves the transaction open.
static atoll_value *attempt(atoll_consistency level, atoll_work *work, void *context) {
    atoll_space_jobs_begin(level);
    atoll_arena_ = &atoll_transaction_arena_;
    atoll_value *result = atoll_clone_(&atoll_call_arena_, work(context), 0);
    atoll_arena_ = &atoll_call_arena_;
    atoll_release_(&atoll_transaction_arena_);
    return result;
}

// Ends the transaction. False means that it was lost, and its failure with it.
static bool end(void) {
    bool has_held;
    if (atoll_failed()) return atoll_failure_.is_set = atoll_space_jobs_abort();
    return !ASK(jobs_commit, &has_held) || has_held;
}

atoll_value *atoll_transact(atoll_consistency level, atoll_work *work, void *context) {
    while (!atoll_failed()) {
        atoll_value *result = attempt(level, work, context);
        if (end() && !atoll_failed()) return result;
    }
    return NULL;
}

atoll_value *atoll_wait_for(atoll_work *look, void *context, uint64_t timeout_ms) {
    uint64_t start_ms = atoll_now_ms(), left_ms = timeout_ms;
    while (!atoll_failed()) {
        uint64_t now_ms = atoll_now_ms(), spent_ms = now_ms > start_ms ? now_ms - start_ms : 0;
        if (timeout_ms != ATOLL_FOREVER)
            left_ms = spent_ms < timeout_ms ? timeout_ms - spent_ms : 0;
        atoll_value *found = attempt(ATOLL_STRICT, look, context);
        if (found || atoll_failed()) {
            if (end() && !atoll_failed()) return found;
        } else if (left_ms ? !atoll_space_jobs_wait(UNLESS_FOREVER(left_ms))
                           : atoll_space_jobs_abort()) {
            break;
        }
    }
    return NULL;
}

void atoll_hint(atoll_name name, atoll_audience audience) {
    (void)ASK(jobs_hint, HOST_NAME(name), audience);
}

void atoll_sync(void) { (void)ASK(jobs_sync); }

void atoll_barrier(uint32_t number) { (void)ASK(jobs_barrier, number); }

void atoll_progress(uint64_t done, uint64_t total) { atoll_space_jobs_progress(done, total); }
