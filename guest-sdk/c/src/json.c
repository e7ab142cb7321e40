// Reads and writes JSON. Integers keep all their digits.

#include "internal.h"
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>

// Each character that has a short escape, and the letter for it.
static const char ESCAPED[] = "\"\\/\b\f\n\r\t", LETTERS[] = "\"\\/bfnrt";

// The text has a 0 after its end, which no rule takes, so none needs to look out for the end.
typedef struct {
    const char *start, *at;
    origin from;
} reader;

static atoll_value *expected(reader *in, const char *what) {
    if (atoll_failed()) return NULL;
    return atoll_blame_(in->from,
                        atoll_format("expected %s at byte %td", what, in->at - in->start));
}

static bool take(reader *in, const char *word) {
    bool is_there = strncmp(in->at, word, strlen(word)) == 0;
    if (is_there) in->at += strlen(word);
    return is_there;
}

static bool take_token(reader *in, const char *token) {
    in->at += strspn(in->at, " \t\r\n");
    return take(in, token);
}

static bool take_digits(reader *in) {
    size_t count = strspn(in->at, "0123456789");
    in->at += count;
    return count > 0;
}

static bool take_unit(reader *in, uint32_t *unit) {
    char digits[5] = {0};
    if (!take(in, "\\u")) return false;
    strncpy(digits, in->at, 4);
    if (strspn(digits, "0123456789abcdefABCDEF") < 4) return false;
    in->at += 4;
    *unit = strtoul(digits, NULL, 16);
    return true;
}

static bool take_escape(reader *in, buffer *text) {
    const char *letter = in->at[1] ? strchr(LETTERS, in->at[1]) : NULL;
    if (letter) {
        atoll_push_(text, &ESCAPED[letter - LETTERS], 1);
        in->at += 2;
        return true;
    }
    uint32_t unit, low;
    if (!take_unit(in, &unit) || unit >> 10 == 0x37) return false;
    if (unit >> 10 == 0x36) {
        if (!take_unit(in, &low) || low >> 10 != 0x37) return false;
        unit = 0x10000 + ((unit & 0x3ff) << 10 | (low & 0x3ff));
    }
    atoll_push_utf8_(text, unit);
    return true;
}

// From after the opening quote.
static atoll_bytes read_string(reader *in) {
    buffer text = {0};
    while (!atoll_failed()) {
        const char *run = in->at;
        while ((uint8_t)*in->at >= ' ' && *in->at != '"' && *in->at != '\\') in->at++;
        atoll_push_(&text, run, in->at - run);
        if (take(in, "\"")) break;
        if (*in->at != '\\') expected(in, "the string's end");
        else if (!take_escape(in, &text)) expected(in, "a valid escape");
    }
    return (atoll_bytes){text.data, text.size};
}

static void read_number(reader *in, atoll_value *value) {
    const char *start = in->at;
    take(in, "-");
    if (!take(in, "0") && !take_digits(in)) expected(in, "a value");
    const char *whole = in->at;
    if (take(in, ".") && !take_digits(in)) expected(in, "a digit");
    if (take(in, "e") || take(in, "E")) {
        if (!take(in, "+")) take(in, "-");
        if (!take_digits(in)) expected(in, "a digit");
    }
    errno = 0;
    value->integer = strtoll(start, NULL, 10);
    value->kind = in->at == whole && !errno ? ATOLL_INT : ATOLL_FLOAT;
    if (value->kind == ATOLL_INT) return;
    value->real = strtod(start, NULL);
    if (!isfinite(value->real)) expected(in, "a smaller number");
    if (in->at == whole) {
        value->bytes =
            atoll_copy_in_(atoll_arena_, (atoll_bytes){(const uint8_t *)start, whole - start});
    }
}

static atoll_value *read_value(reader *in, int depth);

static void read_members(reader *in, atoll_value *container, atoll_kind kind, int depth) {
    const char *end = kind == ATOLL_OBJECT ? "}" : "]";
    container->kind = kind;
    if (depth == MAX_DEPTH) expected(in, "nesting of at most 128");
    if (take_token(in, end)) return;
    do {
        atoll_bytes name = {0};
        if (kind == ATOLL_OBJECT) {
            if (!take_token(in, "\"")) expected(in, "a field's name");
            name = read_string(in);
            if (!take_token(in, ":")) expected(in, "`:`");
        }
        if (atoll_failed()) return;
        atoll_value *item = read_value(in, depth + 1);
        item->name = (const char *)name.data;
        atoll_add_member_(container, name, item);
    } while (take_token(in, ","));
    if (!take_token(in, end)) expected(in, kind == ATOLL_OBJECT ? "`,` or `}`" : "`,` or `]`");
}

static atoll_value *read_value(reader *in, int depth) {
    atoll_value *value = atoll_new_(ATOLL_NULL);
    value->from = in->from;
    if (take_token(in, "{")) {
        read_members(in, value, ATOLL_OBJECT, depth);
    } else if (take(in, "[")) {
        read_members(in, value, ATOLL_ARRAY, depth);
    } else if (take(in, "\"")) {
        value->kind = ATOLL_STRING;
        value->bytes = read_string(in);
    } else if ((value->integer = take(in, "true")) || take(in, "false")) {
        value->kind = ATOLL_BOOL;
    } else if (!take(in, "null")) {
        read_number(in, value);
    }
    return value;
}

atoll_value *atoll_read_json_(atoll_bytes json, origin from) {
    const char *text = (const char *)atoll_copy_in_(atoll_arena_, json).data;
    reader in = {text, text + atoll_utf8_prefix_(json), from};
    if (in.at < text + json.size) return expected(&in, "UTF-8");
    in.at = text;
    atoll_value *value = read_value(&in, 0);
    take_token(&in, "");
    if (in.at < text + json.size) expected(&in, "the end");
    return atoll_failed() ? NULL : value;
}

atoll_value *atoll_from_json(atoll_bytes json) {
    return atoll_read_json_(json, (origin){"invalid_value", "the JSON does not fit"});
}

static void put(buffer *out, const char *text) { atoll_push_(out, text, strlen(text)); }

static void write_string(buffer *out, atoll_bytes text) {
    put(out, "\"");
    for (const uint8_t *at = text.data; at < text.data + text.size; at++) {
        if (*at >= ' ' && *at != '"' && *at != '\\') {
            atoll_push_(out, at, 1);
            continue;
        }
        char escape[8];
        const char *known = *at ? strchr(ESCAPED, *at) : NULL;
        if (known) snprintf(escape, sizeof escape, "\\%c", LETTERS[known - ESCAPED]);
        else snprintf(escape, sizeof escape, "\\u%04x", *at);
        put(out, escape);
    }
    put(out, "\"");
}

static void write_float(buffer *out, double real) {
    char text[32];
    if (!isfinite(real)) atoll_fail(NULL, "%f cannot be written as JSON", real);
    for (int digits = 15; digits <= 17; digits++) {
        snprintf(text, sizeof text, "%.*g", digits, real);
        if (strtod(text, NULL) == real) break;
    }
    put(out, text);
    if (!strpbrk(text, ".e")) put(out, ".0");
}

static void write_value(buffer *out, const atoll_value *value, int depth) {
    char digits[24];
    if (atoll_is_too_deep_(depth)) return;
    switch (atoll_kind_of(value)) {
    case ATOLL_NULL:
        put(out, "null");
        break;
    case ATOLL_BOOL:
        put(out, value->integer ? "true" : "false");
        break;
    case ATOLL_INT:
        snprintf(digits, sizeof digits, "%" PRId64, value->integer);
        put(out, digits);
        break;
    case ATOLL_FLOAT:
        if (value->bytes.data) put(out, (const char *)value->bytes.data);
        else write_float(out, value->real);
        break;
    case ATOLL_STRING:
        write_string(out, value->bytes);
        break;
    case ATOLL_BINARY:
        atoll_fail(NULL, "bytes cannot be written as JSON");
        break;
    case ATOLL_ARRAY:
    case ATOLL_OBJECT:
        put(out, value->kind == ATOLL_OBJECT ? "{" : "[");
        for (size_t at = 0; at < value->length; at++) {
            if (at) put(out, ",");
            if (value->kind == ATOLL_OBJECT) {
                write_string(out, value->members[at].name);
                put(out, ":");
            }
            write_value(out, value->members[at].value, depth + 1);
        }
        put(out, value->kind == ATOLL_OBJECT ? "}" : "]");
    }
}

const char *atoll_to_json(const atoll_value *value) {
    buffer out = {0};
    write_value(&out, value, 0);
    return atoll_failed() ? "" : (const char *)out.data;
}
