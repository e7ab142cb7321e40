// Making values, and taking them apart.

#include "internal.h"

static const origin OWN = {"guest_error", "a value does not fit"};

atoll_value *atoll_new_(atoll_kind kind) {
    atoll_value *value = atoll_alloc(sizeof *value);
    *value = (atoll_value){.kind = kind, .owner = atoll_arena_, .from = OWN};
    return value;
}

static atoll_value *integer(atoll_kind kind, int64_t integer) {
    atoll_value *value = atoll_new_(kind);
    value->integer = integer;
    return value;
}

static atoll_value *copy_of(atoll_kind kind, atoll_bytes bytes, bool is_text) {
    if (!bytes.data) return NULL;
    if (kind == ATOLL_STRING && atoll_utf8_prefix_(bytes) < bytes.size) {
        return atoll_blame_(OWN, "a string is not UTF-8");
    }
    atoll_value *value = atoll_new_(kind);
    value->bytes = atoll_copy_in_(atoll_arena_, bytes);
    value->is_text = is_text;
    return value;
}

atoll_value *atoll_bool(bool value) { return integer(ATOLL_BOOL, value); }
atoll_value *atoll_int(int64_t value) { return integer(ATOLL_INT, value); }
atoll_value *atoll_string(const char *text) {
    return copy_of(ATOLL_STRING, atoll_bytes_of(text), false);
}
atoll_value *atoll_text(const char *text) {
    return copy_of(ATOLL_STRING, atoll_bytes_of(text), true);
}
atoll_value *atoll_binary(atoll_bytes bytes) { return copy_of(ATOLL_BINARY, bytes, false); }
atoll_value *atoll_array(void) { return atoll_new_(ATOLL_ARRAY); }
atoll_value *atoll_object(void) { return atoll_new_(ATOLL_OBJECT); }

atoll_value *atoll_float(double real) {
    atoll_value *value = atoll_new_(ATOLL_FLOAT);
    value->real = real;
    return value;
}

atoll_kind atoll_kind_of(const atoll_value *value) { return value ? value->kind : ATOLL_NULL; }

atoll_value *atoll_blame_(origin from, const char *complaint) {
    return atoll_fail(from.code, "%s: %s", from.what, complaint);
}

static bool mismatch(const atoll_value *value, const char *wanted) {
    static const char *const KINDS[] = {
        "null",     "a boolean", "an integer", "a float or a long integer",
        "a string", "bytes",     "an array",   "an object"};
    if (atoll_failed()) return false;
    const char *where = value && value->name ? atoll_format(" at `%s`", value->name) : "";
    const char *found = KINDS[atoll_kind_of(value)];
    atoll_blame_(value ? value->from : OWN,
                 atoll_format("expected %s%s, not %s", wanted, where, found));
    return false;
}

static bool is(const atoll_value *value, atoll_kind kind, atoll_kind other, const char *wanted) {
    return atoll_kind_of(value) == kind || atoll_kind_of(value) == other || mismatch(value, wanted);
}

bool atoll_as_bool(const atoll_value *value) {
    return is(value, ATOLL_BOOL, ATOLL_BOOL, "a boolean") && value->integer;
}

int64_t atoll_as_int(const atoll_value *value) {
    return is(value, ATOLL_INT, ATOLL_INT, "a 64-bit integer") ? value->integer : 0;
}

double atoll_as_float(const atoll_value *value) {
    if (!is(value, ATOLL_INT, ATOLL_FLOAT, "a number")) return 0;
    return value->kind == ATOLL_INT ? value->integer : value->real;
}

// As a C string it would be cut short, and so taken for another.
static const char *whole_string(const atoll_value *value, atoll_bytes bytes) {
    if (!memchr(bytes.data, 0, bytes.size)) return (const char *)bytes.data;
    mismatch(value, "text without the character U+0000");
    return "";
}

const char *atoll_as_string(const atoll_value *value) {
    return is(value, ATOLL_STRING, ATOLL_STRING, "a string") ? whole_string(value, value->bytes)
                                                             : "";
}

atoll_bytes atoll_as_bytes(const atoll_value *value) {
    return is(value, ATOLL_STRING, ATOLL_BINARY, "bytes") ? value->bytes : atoll_bytes_of("");
}

size_t atoll_length(const atoll_value *value) {
    return is(value, ATOLL_ARRAY, ATOLL_OBJECT, "an array") ? value->length : 0;
}

atoll_value *atoll_item(const atoll_value *value, size_t index) {
    if (index < atoll_length(value)) return value->members[index].value;
    return atoll_failed() ? NULL
                          : atoll_blame_(value->from, atoll_format("missing item %zu", index));
}

const char *atoll_item_name(const atoll_value *object, size_t index) {
    if (!is(object, ATOLL_OBJECT, ATOLL_OBJECT, "an object")) return "";
    atoll_item(object, index);
    return index < object->length ? whole_string(object, object->members[index].name) : "";
}

// Of two fields with one name, the last counts.
static member *member_named(const atoll_value *object, const char *name) {
    atoll_bytes wanted = atoll_bytes_of(name ? name : "");
    for (size_t at = object->length; at-- > 0;) {
        member *it = &object->members[at];
        if (it->name.size == wanted.size && !memcmp(it->name.data, wanted.data, wanted.size))
            return it;
    }
    return NULL;
}

atoll_value *atoll_find(const atoll_value *object, const char *name) {
    if (!is(object, ATOLL_OBJECT, ATOLL_NULL, "an object") || !object) return NULL;
    member *found = member_named(object, name);
    return found && atoll_kind_of(found->value) != ATOLL_NULL ? found->value : NULL;
}

atoll_value *atoll_field(const atoll_value *object, const char *name) {
    if (!is(object, ATOLL_OBJECT, ATOLL_NULL, "an object")) return NULL;
    member *found = object ? member_named(object, name) : NULL;
    if (found) return found->value;
    return atoll_blame_(object ? object->from : OWN, atoll_format("missing field `%s`", name));
}

bool atoll_is_too_deep_(int depth) {
    if (depth > MAX_DEPTH) atoll_blame_(OWN, "it contains itself, or nests over 128 deep");
    return atoll_failed();
}

// The name and the item must last as long as the container.
void atoll_add_member_(atoll_value *container, atoll_bytes name, atoll_value *item) {
    if (container->length == container->capacity) {
        container->capacity = 2 * container->capacity + 4;
        member *larger = atoll_alloc_in_(container->owner, container->capacity * sizeof(member));
        if (container->length)
            memcpy(larger, container->members, container->length * sizeof(member));
        container->members = larger;
    }
    container->members[container->length++] = (member){name, item};
}

// Keeps what is put in a value from outside of a transaction from being freed with that.
atoll_value *atoll_clone_(arena *owner, atoll_value *value, int depth) {
    if (!value || value->owner == owner || value->owner == &atoll_call_arena_) return value;
    if (atoll_is_too_deep_(depth)) return NULL;
    atoll_value *copy = atoll_alloc_in_(owner, sizeof *copy);
    *copy = *value;
    copy->owner = owner;
    copy->from.what = (const char *)atoll_copy_in_(owner, atoll_bytes_of(value->from.what)).data;
    copy->name = NULL;
    copy->length = copy->capacity = 0;
    if (value->bytes.data) copy->bytes = atoll_copy_in_(owner, value->bytes);
    for (member *it = value->members; it < value->members + value->length; it++) {
        atoll_bytes name = it->name.data ? atoll_copy_in_(owner, it->name) : it->name;
        atoll_add_member_(copy, name, atoll_clone_(owner, it->value, depth + 1));
    }
    return copy;
}

atoll_value *atoll_append(atoll_value *array, atoll_value *item) {
    if (!is(array, ATOLL_ARRAY, ATOLL_ARRAY, "an array")) return array;
    atoll_add_member_(array, (atoll_bytes){0}, atoll_clone_(array->owner, item, 0));
    return array;
}

atoll_value *atoll_put(atoll_value *object, const char *name, atoll_value *item) {
    if (!is(object, ATOLL_OBJECT, ATOLL_OBJECT, "an object")) return object;
    atoll_bytes text = atoll_bytes_of(name);
    if (atoll_utf8_prefix_(text) < text.size) atoll_blame_(OWN, "a field's name is not UTF-8");
    item = atoll_clone_(object->owner, item, 0);
    member *present = member_named(object, name);
    if (present) present->value = item;
    else atoll_add_member_(object, atoll_copy_in_(object->owner, text), item);
    return object;
}
