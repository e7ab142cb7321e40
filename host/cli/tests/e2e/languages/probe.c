// What checks.rs calls. probe.py and probe.js answer alike.

#include <atoll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const atoll_map ITEMS = {"item/"}, VISITS = {"visits/"};

static void set(const char *key, const char *value, uint64_t ttl_ms) {
    atoll_set(atoll_key(key), atoll_bytes_of(value), ttl_ms);
}

static atoll_value *text(atoll_bytes bytes) { return atoll_string((const char *)bytes.data); }

ATOLL_FUNCTION(echo) { return atoll_argument(); }

ATOLL_FUNCTION(quote) { return atoll_text(atoll_format("<%s>", atoll_argument_text())); }

ATOLL_FUNCTION(raw) { return atoll_binary(atoll_argument_bytes()); }

ATOLL_FUNCTION(item) {
    const char *key = atoll_as_string(atoll_field(atoll_argument(), "key"));
    return atoll_int(atoll_as_int(atoll_map_require(ITEMS, key)));
}

ATOLL_FUNCTION(chance) {
    int64_t number;
    atoll_random(&number, sizeof number);
    return atoll_int(number);
}

__attribute__((noinline)) static void innermost(void) { atoll_panic("boom"); }

ATOLL_FUNCTION(explode) {
    set("spoiled", "yes", ATOLL_FOREVER);
    innermost();
    return NULL;
}

// The failure stands, though it is not returned.
ATOLL_FUNCTION(refuse) {
    set("spoiled", "yes", ATOLL_FOREVER);
    atoll_fail("sold_out", "no %s is left", "tea");
    return atoll_int(1);
}

ATOLL_FUNCTION(tour) {
    atoll_log(ATOLL_WARN, "logged on %s", "tour");
    puts("printed on tour");
    for (int at = 0; at < 100; at++) atoll_map_set(ITEMS, atoll_format("%03d", at), atoll_int(at));
    atoll_map_delete(ITEMS, "099");
    atoll_counter_add(VISITS, "home", 2);
    atoll_counter_add(VISITS, "home", 3);
    set("brief", "hello", 60000);
    atoll_name brief = atoll_key("brief");
    atoll_name made = atoll_id(atoll_allocate(atoll_bytes_of("hello"), &brief));
    atoll_write(made, 0, atoll_bytes_of("j"));
    set("", "no key", ATOLL_FOREVER);
    const char *refusal = atoll_catch("invalid") ? "invalid" : NULL;

    int64_t sum = 0;
    atoll_value *value, *report = atoll_object();
    for (atoll_cursor *all = atoll_map_scan(ITEMS); atoll_map_next(all, NULL, &value);) {
        sum += atoll_as_int(value);
    }
    atoll_range backwards = atoll_prefix("item/");
    backwards.reverse = true;
    atoll_bytes last = {0};
    atoll_next(atoll_scan(backwards), &last, NULL);
    atoll_bytes *many =
        atoll_get_many((atoll_name[]){atoll_key("item/007"), atoll_key("item/099")}, 2);

    atoll_put(report, "sum", atoll_int(sum));
    atoll_put(report, "last", text(last));
    atoll_put(report, "visits", atoll_int(atoll_counter_get(VISITS, "home")));
    atoll_put(report, "ttl_ms", atoll_int(atoll_stat(brief).expires_at_ms - atoll_now_ms()));
    atoll_put(report, "read", text(atoll_read(made, 0, 4)));
    atoll_put(report, "many",
              atoll_append(atoll_append(atoll_array(), text(many[0])), text(many[1])));
    atoll_put(report, "refusal", atoll_string(refusal));
    return atoll_put(report, "role", atoll_string(atoll_caller().role));
}

ATOLL_FUNCTION(later) {
    atoll_value *argument = atoll_put(atoll_object(), "key", atoll_string("later"));
    atoll_schedule((atoll_call){"increment", argument, .at_ms = atoll_now_ms() + 50});
    const char *never =
        atoll_schedule((atoll_call){"increment", argument, .every_ms = 1000, .id = "never"});
    atoll_value *report = atoll_append(atoll_array(), atoll_string(never));
    atoll_append(report, atoll_bool(atoll_cancel(never)));
    return atoll_append(report, atoll_bool(atoll_cancel(never)));
}

static atoll_worker self;

static atoll_value *look(void *key) { return atoll_map_get((atoll_map){self.scratch}, key); }

static atoll_value *bump(void *key) {
    atoll_map counts = {self.scratch};
    atoll_map_set(counts, key, atoll_int(atoll_counter_get(counts, key) + 1));
    return NULL;
}

static atoll_value *look_for_two(void *key) {
    atoll_value *count = look(key);
    return count && atoll_as_int(count) == 2 ? count : NULL;
}

static atoll_value *cross(void *unused) {
    atoll_lock(atoll_format("lock %u", self.index), ATOLL_EXCLUSIVE, ATOLL_FOREVER);
    atoll_barrier(2);
    atoll_lock(atoll_format("lock %u", 1 - self.index), ATOLL_EXCLUSIVE, ATOLL_FOREVER);
    return atoll_transact(ATOLL_RELEASE, bump, "locked");
}

// The report was made outside of the transaction, and what is put in it must last.
static atoll_value *finish(void *report) { return atoll_put(report, "strict", look("strict")); }

ATOLL_JOB(tally) {
    int64_t rounds = atoll_as_int(atoll_field(atoll_argument(), "rounds"));
    self = atoll_self();
    atoll_allow_local_commits(true);
    atoll_barrier(1);
    for (int64_t done = 1; done <= rounds; done++) {
        atoll_transact(ATOLL_STRICT, bump, "strict");
        atoll_progress(done, rounds);
    }
    atoll_with_locks(cross, NULL);
    atoll_sync();
    atoll_value *report = atoll_object();
    atoll_put(report, "locked", atoll_wait_for(look_for_two, "locked", ATOLL_FOREVER));
    atoll_transact(ATOLL_STRICT, finish, report);
    return atoll_put(report, "absent", atoll_wait_for(look, "absent", 10));
}

// What pristine.rs calls.

static int64_t calls, started_ms;
static atoll_value *squares;

ATOLL_STARTUP(prepare) {
    squares = atoll_array();
    for (int number = 0; number < 1000; number++) atoll_append(squares, atoll_int(number * number));
    started_ms = atoll_now_ms();
    srandom(rand() + random() + lrand48());
    puts("the hook ran");
}

ATOLL_FUNCTION(counter) { return atoll_int(++calls); }

ATOLL_FUNCTION(count_and_fail) { return atoll_fail("counted", "%d", (int)++calls); }

ATOLL_FUNCTION(count_and_grow) {
    memset(atoll_alloc(8 << 20), 1, 8 << 20);
    return atoll_int(++calls);
}

ATOLL_FUNCTION(count_and_collide) {
    calls++;
    set("collided", "yes", ATOLL_FOREVER);
    if (atoll_get(atoll_key("gate")).data) return atoll_int(calls);
    atoll_log(ATOLL_INFO, "waiting at the gate");
    for (volatile unsigned step = 0; !atoll_failed(); step++) {
        if (step % 1000000 == 0) atoll_get(atoll_key("gate"));
    }
    return NULL;
}

ATOLL_FUNCTION(wear) {
    printf("a line of %s\nhalf a line of wear", "wear");
    fputs("a warning of wear\n", stderr);
    atoll_value *report = atoll_object(), *draws = atoll_array();
    atoll_append(draws, atoll_string(atoll_format("%d %d", rand(), rand())));
    atoll_append(draws, atoll_int(random()));
    atoll_append(draws, atoll_float(drand48()));
    atoll_put(report, "square", atoll_item(squares, 999));
    atoll_put(report, "started_ms", atoll_int(started_ms));
    return atoll_put(report, "draws", draws);
}

ATOLL_FUNCTION(seeded) {
    srandom(7);
    srand48(7);
    srand(7);
    return atoll_string(atoll_format("%ld %ld %d", random(), lrand48(), rand()));
}

ATOLL_FUNCTION(give_up) {
    fputs("the last words\n", stderr);
    if (atoll_as_bool(atoll_argument())) exit(3);
    abort();
}

ATOLL_FUNCTION(one_more) {
    atoll_map carts = {"cart/"};
    atoll_value *cart = atoll_map_require(carts, "ada");
    atoll_value *line = atoll_item(atoll_field(cart, "lines"), 0);
    atoll_put(line, "count", atoll_int(atoll_as_int(atoll_field(line, "count")) + 1));
    atoll_map_update(carts, "ada", cart);
    return NULL;
}

// What `scripts/bench survey` times.

static const char BLOB[] = "blobs/média";

static atoll_value *given(const char *name) { return atoll_field(atoll_argument(), name); }

static atoll_map documents(void) { return (atoll_map){atoll_as_string(given("prefix"))}; }

ATOLL_FUNCTION(get_document) {
    return atoll_map_require(documents(), atoll_as_string(given("key")));
}

ATOLL_FUNCTION(set_document) {
    atoll_map_set(documents(), atoll_as_string(given("key")), given("value"));
    return NULL;
}

ATOLL_FUNCTION(swap_documents) {
    atoll_map map = documents();
    atoll_value *entries = given("entries"), *old = atoll_array();
    for (size_t at = 0; at < atoll_length(entries); at++) {
        atoll_value *entry = atoll_item(entries, at);
        const char *key = atoll_as_string(atoll_item(entry, 0));
        atoll_append(old, atoll_map_require(map, key));
        atoll_map_set(map, key, atoll_item(entry, 1));
    }
    return old;
}

ATOLL_FUNCTION(scan_documents) {
    const char *key;
    atoll_value *value, *entries = atoll_array();
    for (atoll_cursor *all = atoll_map_scan(documents()); atoll_map_next(all, &key, &value);) {
        atoll_append(entries, atoll_append(atoll_append(atoll_array(), atoll_string(key)), value));
    }
    return entries;
}

ATOLL_FUNCTION(list_documents) {
    atoll_range range = atoll_prefix(documents().prefix);
    range.keys_only = true;
    atoll_bytes key;
    atoll_value *keys = atoll_array();
    for (atoll_cursor *all = atoll_scan(range); atoll_next(all, &key, NULL);) {
        atoll_append(keys, atoll_string((const char *)key.data + range.start.size));
    }
    return keys;
}

ATOLL_FUNCTION(enqueue_document) {
    const char *id = atoll_format("%s%s", documents().prefix, atoll_as_string(given("key")));
    atoll_call call = {"echo", given("value"), .at_ms = atoll_now_ms() + 3600000, .id = id};
    return atoll_string(atoll_schedule(call));
}

ATOLL_FUNCTION(get_blob) { return atoll_binary(atoll_get(atoll_key(BLOB))); }

ATOLL_FUNCTION(set_blob) {
    atoll_set(atoll_key(BLOB), atoll_argument_bytes(), ATOLL_FOREVER);
    return NULL;
}
