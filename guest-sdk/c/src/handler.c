// The component's export: finds the function, and decodes and encodes for it.

#include "internal.h"
#include <stdio.h>

#define FORMAT(name) EXPORTS_ATOLL_SPACE_HANDLER_FORMAT_##name

typedef exports_atoll_space_handler_payload_t payload;

static const origin ARGUMENT = {"invalid_argument", "the argument does not fit"};

static atoll_export_ *exports, **exports_end = &exports;
static uint8_t format;
static atoll_bytes body;
static atoll_value *decoded;

void atoll_register_(atoll_export_ *entry) {
    *exports_end = entry;
    exports_end = &entry->next;
}

static atoll_bytes from_utf16(atoll_bytes units, bool is_big_endian) {
    buffer text = {0};
    uint32_t high = 0;
    bool is_sound = units.size % 2 == 0;
    atoll_push_(&text, "", 0);
    for (size_t at = 2; is_sound && at < units.size; at += 2) {
        uint32_t unit = units.data[at + !is_big_endian] << 8 | units.data[at + is_big_endian];
        is_sound = (unit >> 10 == 0x37) == (high != 0);
        if (high) unit = 0x10000 + ((high & 0x3ff) << 10 | (unit & 0x3ff));
        high = unit >> 10 == 0x36 ? unit : 0;
        if (!high) atoll_push_utf8_(&text, unit);
    }
    if (!is_sound || high) {
        atoll_blame_(ARGUMENT, "the text starts as UTF-16 but is damaged; save it as UTF-8");
    }
    return (atoll_bytes){text.data, text.size};
}

// As UTF-8, without a byte-order mark.
static atoll_bytes unmarked(atoll_bytes text) {
    const char *start = (const char *)text.data;
    if (!strncmp(start, "\xef\xbb\xbf", 3)) return (atoll_bytes){text.data + 3, text.size - 3};
    if (!strncmp(start, "\xff\xfe", 2)) return from_utf16(text, false);
    if (!strncmp(start, "\xfe\xff", 2)) return from_utf16(text, true);
    return text;
}

static atoll_value *decode(void) {
    bool is_packed = format == FORMAT(MESSAGE_PACK);
    if (is_packed && body.size) return atoll_read_packed_(body, ARGUMENT);
    atoll_bytes text = unmarked(body);
    bool is_blank = strspn((const char *)text.data, " \t\r\n") == text.size;
    return atoll_read_json_(is_blank ? atoll_bytes_of("null") : text, ARGUMENT);
}

atoll_value *atoll_argument(void) {
    if (!decoded && !atoll_failed()) {
        // It is kept for the whole call, even if a transaction is the first to ask.
        arena *outer = atoll_arena_;
        atoll_arena_ = &atoll_call_arena_;
        decoded = decode();
        atoll_arena_ = outer;
    }
    return decoded;
}

const char *atoll_argument_text(void) {
    if (atoll_failed()) return "";
    atoll_value *inner = NULL;
    if (format == FORMAT(JSON) || format == FORMAT(MESSAGE_PACK)) inner = atoll_argument();
    atoll_catch(ARGUMENT.code);
    bool is_quoted = atoll_kind_of(inner) == ATOLL_STRING || atoll_kind_of(inner) == ATOLL_BINARY;
    atoll_value text = {.kind = ATOLL_STRING, .from = ARGUMENT};
    text.bytes = unmarked(is_quoted ? inner->bytes : body);
    size_t sound = atoll_utf8_prefix_(text.bytes);
    if (sound < text.bytes.size) {
        atoll_blame_(ARGUMENT,
                     atoll_format("the text is not UTF-8 at byte %zu; save it as UTF-8", sound));
    }
    return atoll_failed() ? "" : atoll_as_string(&text);
}

atoll_bytes atoll_argument_bytes(void) { return body; }

// The bindings free what the handler gives, so it cannot be in an arena.
static guest_list_u8_t hand_over(const void *data, size_t size) {
    if (!size) return (guest_list_u8_t){0};
    uint8_t *copy = malloc(size);
    if (!copy) atoll_panic("out of memory");
    return (guest_list_u8_t){memcpy(copy, data, size), size};
}

static guest_string_t hand_over_string(const char *text) {
    guest_string_t sound = atoll_host_string_(text);
    return (guest_string_t){hand_over(sound.ptr, sound.len).ptr, sound.len};
}

static atoll_bytes encode(const atoll_value *result, uint8_t *as) {
    if (atoll_kind_of(result) == ATOLL_BINARY || (result && result->is_text)) {
        *as = result->is_text ? FORMAT(TEXT) : FORMAT(BYTES);
        return result->bytes;
    }
    *as = format == FORMAT(MESSAGE_PACK) ? format : FORMAT(JSON);
    return *as == FORMAT(JSON) ? atoll_bytes_of(atoll_to_json(result)) : atoll_to_packed_(result);
}

void exports_atoll_space_handler_describe(exports_atoll_space_handler_list_entry_point_t *list) {
    buffer entries = {0};
    list->len = 0;
    for (atoll_export_ *it = exports; it; it = it->next, list->len++) {
        exports_atoll_space_handler_entry_point_t entry = {hand_over_string(it->name),
                                                           hand_over_string(it->kind)};
        atoll_push_(&entries, &entry, sizeof entry);
    }
    list->ptr = (void *)hand_over(entries.data, entries.size).ptr;
}

bool exports_atoll_space_handler_call(guest_string_t *name, payload *argument, payload *result,
                                      exports_atoll_space_handler_failure_t *refusal) {
    const char *wanted = atoll_adopt_string_(*name);
    format = argument->format;
    body = atoll_adopt_(argument->body);
    decoded = NULL;
    atoll_failure_.is_set = false;

    atoll_export_ *found = exports;
    while (found && strcmp(found->name, wanted)) found = found->next;
    if (!found) atoll_fail("not_found", "the module has no function \"%s\"", wanted);
    atoll_bytes encoded = encode(found ? found->run() : NULL, &result->format);
    // The program never exits, which is when libc would do this.
    fflush(NULL);

    if (atoll_failed()) {
        refusal->code = hand_over_string(atoll_failure_.code);
        refusal->message = hand_over_string(atoll_failure_.message);
    } else {
        result->body = hand_over(encoded.data, encoded.size);
    }
    atoll_release_(&atoll_call_arena_);
    return !atoll_failed();
}
