// Reads and writes MessagePack, without its extension types. A map's keys are strings.

#include "internal.h"
#include <errno.h>
#include <inttypes.h>

// The first tag of each run of tags. Along a run, the number that follows doubles in width.
enum {
    FIX_MAP = 0x80,
    FIX_ARRAY = 0x90,
    FIX_STRING = 0xa0,
    NIL = 0xc0,
    FALSE = 0xc2,
    TRUE = 0xc3,
    BINARY_8 = 0xc4,
    FLOAT_32 = 0xca,
    FLOAT_64 = 0xcb,
    UNSIGNED_8 = 0xcc,
    SIGNED_8 = 0xd0,
    STRING_8 = 0xd9,
    ARRAY_16 = 0xdc,
    MAP_16 = 0xde,
    FIX_NEGATIVE = 0xe0,
};

typedef struct {
    atoll_bytes rest;
    origin from;
} reader;

static atoll_bytes take(reader *in, uint64_t size) {
    if (size > in->rest.size) {
        atoll_blame_(in->from, "the MessagePack is cut off");
        size = 0;
    }
    atoll_bytes taken = {in->rest.data, size};
    in->rest = (atoll_bytes){in->rest.data + size, in->rest.size - size};
    return taken;
}

static uint64_t take_number(reader *in, int width) {
    atoll_bytes bytes = take(in, width);
    uint64_t number = 0;
    for (size_t at = 0; at < bytes.size; at++) number = number << 8 | bytes.data[at];
    return number;
}

static atoll_value *read_bytes(reader *in, atoll_kind kind, uint64_t size) {
    atoll_value *value = atoll_new_(kind);
    value->bytes = atoll_copy_in_(atoll_arena_, take(in, size));
    if (kind == ATOLL_STRING && atoll_utf8_prefix_(value->bytes) < size) {
        atoll_blame_(in->from, "a string is not UTF-8");
    }
    return value;
}

static atoll_value *read_value(reader *in, int depth);

static atoll_value *read_members(reader *in, atoll_kind kind, uint64_t count, int depth) {
    atoll_value *container = atoll_new_(kind);
    if (depth == MAX_DEPTH) atoll_blame_(in->from, "it nests over 128 deep");
    for (; count > 0 && !atoll_failed(); count--) {
        atoll_bytes name = {0};
        if (kind == ATOLL_OBJECT) {
            atoll_value *key = read_value(in, depth + 1);
            if (key->kind != ATOLL_STRING) atoll_blame_(in->from, "a map's key is not a string");
            name = key->bytes;
        }
        atoll_value *item = read_value(in, depth + 1);
        item->name = (const char *)name.data;
        atoll_add_member_(container, name, item);
    }
    return container;
}

static atoll_value *read_unsigned(uint64_t number) {
    if (number <= INT64_MAX) return atoll_int(number);
    atoll_value *value = atoll_float(number);
    value->bytes = atoll_bytes_of(atoll_format("%" PRIu64, number));
    return value;
}

static atoll_value *read_tagged(reader *in, unsigned tag, int depth) {
    if (tag < FIX_MAP || tag >= FIX_NEGATIVE) return atoll_int((int8_t)tag);
    if (tag < FIX_ARRAY) return read_members(in, ATOLL_OBJECT, tag - FIX_MAP, depth);
    if (tag < FIX_STRING) return read_members(in, ATOLL_ARRAY, tag - FIX_ARRAY, depth);
    if (tag < NIL) return read_bytes(in, ATOLL_STRING, tag - FIX_STRING);
    switch (tag) {
    case FALSE ... TRUE:
        return atoll_bool(tag == TRUE);
    case BINARY_8 ... BINARY_8 + 2:
        return read_bytes(in, ATOLL_BINARY, take_number(in, 1 << (tag - BINARY_8)));
    case FLOAT_32:
        return atoll_float(((union {
                               uint32_t bits;
                               float real;
                           }){take_number(in, 4)})
                               .real);
    case FLOAT_64:
        return atoll_float(((union {
                               uint64_t bits;
                               double real;
                           }){take_number(in, 8)})
                               .real);
    case UNSIGNED_8 ... UNSIGNED_8 + 3:
        return read_unsigned(take_number(in, 1 << (tag - UNSIGNED_8)));
    case SIGNED_8 ... SIGNED_8 + 3: {
        int width = 1 << (tag - SIGNED_8), spare_bits = 64 - 8 * width;
        return atoll_int((int64_t)(take_number(in, width) << spare_bits) >> spare_bits);
    }
    case STRING_8 ... STRING_8 + 2:
        return read_bytes(in, ATOLL_STRING, take_number(in, 1 << (tag - STRING_8)));
    case ARRAY_16 ... ARRAY_16 + 1:
        return read_members(in, ATOLL_ARRAY, take_number(in, 2 << (tag - ARRAY_16)), depth);
    case MAP_16 ... MAP_16 + 1:
        return read_members(in, ATOLL_OBJECT, take_number(in, 2 << (tag - MAP_16)), depth);
    }
    if (tag != NIL) atoll_blame_(in->from, "the MessagePack has an extension, or is damaged");
    return atoll_new_(ATOLL_NULL);
}

static atoll_value *read_value(reader *in, int depth) {
    atoll_value *value = read_tagged(in, atoll_failed() ? NIL : take_number(in, 1), depth);
    value->from = in->from;
    return value;
}

atoll_value *atoll_read_packed_(atoll_bytes packed, origin from) {
    reader in = {packed, from};
    atoll_value *value = read_value(&in, 0);
    if (in.rest.size) atoll_blame_(from, "there are bytes after the MessagePack's end");
    return atoll_failed() ? NULL : value;
}

static void put(buffer *out, uint8_t tag, uint64_t number, int width) {
    uint8_t bytes[9] = {tag};
    for (int at = width; at > 0; at--, number >>= 8) bytes[at] = number;
    atoll_push_(out, bytes, 1 + width);
}

// In the first tag of a run that is wide enough for `magnitude`.
static void put_shortest(buffer *out, uint8_t tag, int width, uint64_t number, uint64_t magnitude) {
    for (; width < 8 && magnitude >> 8 * width; width *= 2) tag++;
    put(out, tag, number, width);
}

static void write_string(buffer *out, atoll_bytes text) {
    if (text.size < 32) put(out, FIX_STRING + text.size, 0, 0);
    else put_shortest(out, STRING_8, 1, text.size, text.size);
    atoll_push_(out, text.data, text.size);
}

static void write_float(buffer *out, const atoll_value *value) {
    const char *digits = (const char *)value->bytes.data;
    if (!digits) {
        put(out, FLOAT_64,
            ((union {
                double real;
                uint64_t bits;
            }){value->real})
                .bits,
            8);
        return;
    }
    errno = 0;
    put(out, UNSIGNED_8 + 3, strtoull(digits, NULL, 10), 8);
    if (errno || *digits == '-') atoll_fail(NULL, "%s is too large for MessagePack", digits);
}

static void write_value(buffer *out, const atoll_value *value, int depth) {
    if (atoll_is_too_deep_(depth)) return;
    switch (atoll_kind_of(value)) {
    case ATOLL_NULL:
        put(out, NIL, 0, 0);
        break;
    case ATOLL_BOOL:
        put(out, value->integer ? TRUE : FALSE, 0, 0);
        break;
    case ATOLL_INT:
        if (value->integer >= -32 && value->integer < 128) put(out, value->integer, 0, 0);
        else if (value->integer > 0)
            put_shortest(out, UNSIGNED_8, 1, value->integer, value->integer);
        else put_shortest(out, SIGNED_8, 1, value->integer, ~(uint64_t)value->integer << 1);
        break;
    case ATOLL_FLOAT:
        write_float(out, value);
        break;
    case ATOLL_STRING:
        write_string(out, value->bytes);
        break;
    case ATOLL_BINARY:
        put_shortest(out, BINARY_8, 1, value->bytes.size, value->bytes.size);
        atoll_push_(out, value->bytes.data, value->bytes.size);
        break;
    case ATOLL_ARRAY:
    case ATOLL_OBJECT: {
        bool is_map = value->kind == ATOLL_OBJECT;
        if (value->length < 16) put(out, (is_map ? FIX_MAP : FIX_ARRAY) + value->length, 0, 0);
        else put_shortest(out, is_map ? MAP_16 : ARRAY_16, 2, value->length, value->length);
        for (size_t at = 0; at < value->length; at++) {
            if (is_map) write_string(out, value->members[at].name);
            write_value(out, value->members[at].value, depth + 1);
        }
    }
    }
}

atoll_bytes atoll_to_packed_(const atoll_value *value) {
    buffer out = {0};
    write_value(&out, value, 0);
    return (atoll_bytes){out.data, out.size};
}
