// The component's export: finds the function, and decodes and encodes for it.

#include "internal.h"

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

static atoll_bytes text_of(atoll_bytes bytes) {
    guest_string_t text, fault;
    if (atoll_space_text_decode(HOST_LIST(bytes), &text, &fault)) {
        return atoll_adopt_((guest_list_u8_t){text.ptr, text.len});
    }
    atoll_blame_(ARGUMENT, atoll_adopt_string_(fault));
    return atoll_bytes_of("");
}

static atoll_value *decode(void) {
    bool is_packed = format == FORMAT(MESSAGE_PACK);
    if (is_packed && body.size) return atoll_read_packed_(body, ARGUMENT);
    atoll_bytes text = text_of(body);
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
    return (const char *)text_of(is_quoted ? inner->bytes : body).data;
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
    atoll_start_();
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

    atoll_export_ *found = exports;
    while (found && strcmp(found->name, wanted)) found = found->next;
    if (!found) atoll_fail("not_found", "the module has no function \"%s\"", wanted);
    atoll_bytes encoded = encode(found ? found->run() : NULL, &result->format);
    atoll_flush_();

    if (atoll_failed()) {
        refusal->code = hand_over_string(atoll_failure_.code);
        refusal->message = hand_over_string(atoll_failure_.message);
    } else {
        result->body = hand_over(encoded.data, encoded.size);
    }
    // The call's arena is not released: the host resets all memory.
    return !atoll_failed();
}
