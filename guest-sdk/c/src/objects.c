// Objects as bytes, scans, and maps.

#include "internal.h"

// Pages start small, since all that is fetched can conflict, and double up to a bound.
#define FIRST_PAGE 16
#define LARGEST_PAGE 1024

static const atoll_bytes NONE;

atoll_name atoll_key(const char *key) { return atoll_binary_key(atoll_bytes_of(key)); }
atoll_name atoll_binary_key(atoll_bytes key) { return (atoll_name){.key = key}; }
atoll_name atoll_id(uint64_t id) { return (atoll_name){.id = id, .is_id = true}; }

atoll_space_types_name_t *atoll_host_name_(atoll_name name, atoll_space_types_name_t *place) {
    place->tag = name.is_id ? ATOLL_SPACE_TYPES_NAME_ID : ATOLL_SPACE_TYPES_NAME_KEY;
    if (name.is_id) place->val.id = name.id;
    else place->val.key = *HOST_LIST(name.key);
    return place;
}

static atoll_bytes adopt_optional(guest_option_list_u8_t found) {
    return found.is_some ? atoll_adopt_(found.val) : NONE;
}

atoll_bytes atoll_get(atoll_name name) {
    guest_option_list_u8_t found;
    return ASK(objects_get, HOST_NAME(name), &found) ? adopt_optional(found) : NONE;
}

atoll_bytes *atoll_get_many(const atoll_name *names, size_t count) {
    atoll_bytes *values = atoll_alloc(count * sizeof *values);
    atoll_space_objects_list_name_t list = {atoll_alloc(count * sizeof *list.ptr), count};
    for (size_t at = 0; at < count; at++) atoll_host_name_(names[at], &list.ptr[at]);
    guest_list_option_list_u8_t found;
    if (count && ASK(objects_get_many, &list, &found)) {
        for (size_t at = 0; at < count; at++) values[at] = adopt_optional(found.ptr[at]);
        free(found.ptr);
    }
    return values;
}

atoll_metadata atoll_stat(atoll_name name) {
    atoll_space_objects_option_metadata_t found;
    if (!ASK(objects_stat, HOST_NAME(name), &found) || !found.is_some) return (atoll_metadata){0};
    guest_option_u64_t expiry = found.val.expires_at_ms;
    uint64_t expires_at_ms = expiry.is_some ? expiry.val : ATOLL_FOREVER;
    return (atoll_metadata){true, found.val.size, found.val.version, expires_at_ms};
}

void atoll_set(atoll_name name, atoll_bytes value, uint64_t ttl_ms) {
    (void)ASK(objects_set, HOST_NAME(name), HOST_LIST(value), UNLESS_FOREVER(ttl_ms));
}

void atoll_update(atoll_name name, atoll_bytes value) {
    (void)ASK(objects_update, HOST_NAME(name), HOST_LIST(value));
}

void atoll_delete(atoll_name name) { (void)ASK(objects_delete, HOST_NAME(name)); }

void atoll_add(atoll_name name, int64_t delta) { (void)ASK(objects_add, HOST_NAME(name), delta); }

uint64_t atoll_allocate(atoll_bytes value, const atoll_name *near) {
    uint64_t id;
    return ASK(objects_allocate, HOST_LIST(value), near ? HOST_NAME(*near) : NULL, &id) ? id : 0;
}

atoll_bytes atoll_read(atoll_name name, uint64_t offset, uint32_t length) {
    guest_option_list_u8_t found;
    return ASK(objects_read, HOST_NAME(name), offset, length, &found) ? adopt_optional(found)
                                                                      : NONE;
}

void atoll_write(atoll_name name, uint64_t offset, atoll_bytes bytes) {
    (void)ASK(objects_write, HOST_NAME(name), offset, HOST_LIST(bytes));
}

typedef struct {
    atoll_bytes key, value;
} entry;

struct atoll_cursor {
    arena *owner;
    atoll_range rest;
    bool has_rest;
    uint32_t limit;
    entry *page;
    size_t left;
    // How much of each key is a map's prefix.
    size_t prefix_size;
};

atoll_range atoll_prefix(const char *prefix) {
    atoll_bytes start = atoll_bytes_of(prefix), end = atoll_copy_in_(atoll_arena_, start);
    while (end.size && end.data[end.size - 1] == 0xff) end.size--;
    if (end.size) ((uint8_t *)end.data)[end.size - 1]++;
    return (atoll_range){.start = start, .end = end.size ? end : NONE};
}

atoll_cursor *atoll_scan(atoll_range range) {
    atoll_cursor *cursor = atoll_alloc(sizeof *cursor);
    range.start = atoll_copy_in_(atoll_arena_, range.start);
    if (range.end.data) range.end = atoll_copy_in_(atoll_arena_, range.end);
    *cursor =
        (atoll_cursor){.owner = atoll_arena_, .rest = range, .has_rest = true, .limit = FIRST_PAGE};
    return cursor;
}

static void fetch_page(atoll_cursor *cursor) {
    atoll_range *rest = &cursor->rest;
    atoll_space_objects_key_range_t range = {*HOST_LIST(rest->start),
                                             {rest->end.data != NULL, *HOST_LIST(rest->end)}};
    uint8_t options = (rest->reverse ? ATOLL_SPACE_OBJECTS_SCAN_OPTIONS_REVERSE : 0) |
                      (rest->keys_only ? ATOLL_SPACE_OBJECTS_SCAN_OPTIONS_KEYS_ONLY : 0);
    atoll_space_objects_page_t page;
    if (!ASK(objects_scan, &range, cursor->limit, options, &page)) return;

    // A cursor may outlast the transaction that moves it.
    arena *outer = atoll_arena_;
    atoll_arena_ = cursor->owner;
    cursor->left = page.entries.len;
    cursor->page = atoll_alloc(cursor->left * sizeof(entry));
    for (size_t at = 0; at < cursor->left; at++) {
        cursor->page[at].key = atoll_adopt_(page.entries.ptr[at].key);
        cursor->page[at].value = atoll_adopt_(page.entries.ptr[at].value);
    }
    if (cursor->left) free(page.entries.ptr);
    if ((cursor->has_rest = page.rest.is_some)) {
        rest->start = atoll_adopt_(page.rest.val.start);
        rest->end = adopt_optional(page.rest.val.end);
    }
    if (cursor->limit < LARGEST_PAGE) cursor->limit *= 2;
    atoll_arena_ = outer;
}

bool atoll_next(atoll_cursor *cursor, atoll_bytes *key, atoll_bytes *value) {
    while (!cursor->left && cursor->has_rest && !atoll_failed()) fetch_page(cursor);
    if (!cursor->left || atoll_failed()) return false;
    if (key) *key = cursor->page->key;
    if (value) *value = cursor->page->value;
    cursor->page++;
    cursor->left--;
    return true;
}

static atoll_name name_in(atoll_map map, const char *key) {
    if (!key) atoll_fail(NULL, "a key of the map \"%s\" is NULL", map.prefix);
    return atoll_key(atoll_format("%s%s", map.prefix, key ? key : ""));
}

static atoll_value *decode(atoll_bytes key, atoll_bytes stored) {
    const char *what = atoll_format("\"%s\" holds another type", (const char *)key.data);
    return atoll_read_json_(stored, (origin){"invalid_value", what});
}

atoll_value *atoll_map_get(atoll_map map, const char *key) {
    atoll_name name = name_in(map, key);
    atoll_bytes stored = atoll_get(name);
    return stored.data ? decode(name.key, stored) : NULL;
}

atoll_value *atoll_map_require(atoll_map map, const char *key) {
    atoll_value *value = atoll_map_get(map, key);
    return value ? value : atoll_fail("not_found", "\"%s%s\" does not exist", map.prefix, key);
}

bool atoll_map_has(atoll_map map, const char *key) { return atoll_stat(name_in(map, key)).exists; }

void atoll_map_set(atoll_map map, const char *key, const atoll_value *value) {
    atoll_map_set_ttl(map, key, value, ATOLL_FOREVER);
}

void atoll_map_set_ttl(atoll_map map, const char *key, const atoll_value *value, uint64_t ttl_ms) {
    atoll_set(name_in(map, key), atoll_bytes_of(atoll_to_json(value)), ttl_ms);
}

void atoll_map_update(atoll_map map, const char *key, const atoll_value *value) {
    atoll_update(name_in(map, key), atoll_bytes_of(atoll_to_json(value)));
}

void atoll_map_delete(atoll_map map, const char *key) { atoll_delete(name_in(map, key)); }

atoll_cursor *atoll_map_scan(atoll_map map) {
    atoll_cursor *cursor = atoll_scan(atoll_prefix(map.prefix));
    cursor->prefix_size = strlen(map.prefix);
    return cursor;
}

bool atoll_map_next(atoll_cursor *cursor, const char **key, atoll_value **value) {
    atoll_bytes whole, stored;
    if (!atoll_next(cursor, &whole, &stored)) return false;
    if (key && memchr(whole.data, 0, whole.size)) {
        atoll_fail("invalid_value", "a key that starts with \"%s\" holds a 0",
                   (const char *)whole.data);
    }
    if (key) *key = (const char *)whole.data + cursor->prefix_size;
    if (value) *value = decode(whole, stored);
    return !atoll_failed();
}

void atoll_counter_add(atoll_map map, const char *key, int64_t delta) {
    atoll_add(name_in(map, key), delta);
}

int64_t atoll_counter_get(atoll_map map, const char *key) {
    atoll_value *count = atoll_map_get(map, key);
    return count ? atoll_as_int(count) : 0;
}
