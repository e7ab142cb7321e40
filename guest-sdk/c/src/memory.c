// Arenas, and the strings and buffers that live in them.

#include "internal.h"

struct block {
    struct block *next;
    // What the host has given, and is freed with the block.
    void *adopted;
    max_align_t data[];
};

arena atoll_call_arena_, atoll_transaction_arena_;
arena *atoll_arena_ = &atoll_call_arena_;

static void *unless_out_of_memory(void *allocated) {
    if (!allocated) {
        atoll_space_host_panicking(&(guest_string_t){(uint8_t *)"out of memory", 13});
        __builtin_trap();
    }
    return allocated;
}

// Its data is not zeroed.
static struct block *new_block(arena *owner, size_t size) {
    bool fits = size <= SIZE_MAX - sizeof(struct block);
    struct block *block = unless_out_of_memory(fits ? malloc(sizeof(struct block) + size) : NULL);
    block->next = *owner;
    block->adopted = NULL;
    return *owner = block;
}

void *atoll_alloc_in_(arena *owner, size_t size) {
    return memset(new_block(owner, size)->data, 0, size);
}

void *atoll_alloc(size_t size) { return atoll_alloc_in_(atoll_arena_, size); }

void atoll_release_(arena *owner) {
    while (*owner) {
        struct block *block = *owner;
        *owner = block->next;
        free(block->adopted);
        free(block);
    }
}

atoll_bytes atoll_copy_in_(arena *owner, atoll_bytes bytes) {
    uint8_t *copy = (uint8_t *)new_block(owner, bytes.size + 1)->data;
    if (bytes.size) memcpy(copy, bytes.data, bytes.size);
    copy[bytes.size] = 0;
    return (atoll_bytes){copy, bytes.size};
}

atoll_bytes atoll_bytes_of(const char *text) {
    return (atoll_bytes){(const uint8_t *)text, text ? strlen(text) : 0};
}

atoll_bytes atoll_adopt_(guest_list_u8_t list) {
    // An empty list has no allocation.
    uint8_t *data = unless_out_of_memory(realloc(list.len ? list.ptr : NULL, list.len + 1));
    data[list.len] = 0;
    new_block(atoll_arena_, 0)->adopted = data;
    return (atoll_bytes){data, list.len};
}

const char *atoll_adopt_string_(guest_string_t string) {
    return (const char *)atoll_adopt_((guest_list_u8_t){string.ptr, string.len}).data;
}

void atoll_push_(buffer *to, const void *data, size_t size) {
    if (size >= to->capacity - to->size) {
        uint64_t wanted = 2 * ((uint64_t)to->size + size) + 16;
        to->capacity = wanted < SIZE_MAX ? wanted : SIZE_MAX;
        uint8_t *larger = atoll_alloc(to->capacity);
        if (to->size) memcpy(larger, to->data, to->size);
        to->data = larger;
    }
    if (size) memcpy(to->data + to->size, data, size);
    to->size += size;
}

void atoll_push_utf8_(buffer *to, uint32_t code_point) {
    static const uint8_t LEADS[] = {0x00, 0xc0, 0xe0, 0xf0};
    int trail = (code_point >= 0x80) + (code_point >= 0x800) + (code_point >= 0x10000);
    uint8_t bytes[4];
    for (int at = trail; at > 0; at--, code_point >>= 6) bytes[at] = 0x80 | (code_point & 0x3f);
    bytes[0] = LEADS[trail] | code_point;
    atoll_push_(to, bytes, trail + 1);
}

size_t atoll_utf8_prefix_(atoll_bytes bytes) {
    static const uint32_t LEAST[] = {0, 0x80, 0x800, 0x10000};
    size_t at = 0;
    while (at < bytes.size) {
        uint8_t lead = bytes.data[at];
        size_t trail = (lead >= 0xc0) + (lead >= 0xe0) + (lead >= 0xf0);
        if ((lead & 0xc0) == 0x80 || lead >= 0xf8 || trail >= bytes.size - at) return at;
        uint32_t code_point = trail ? lead & (0x3f >> trail) : lead;
        for (size_t next = 1; next <= trail; next++) {
            if ((bytes.data[at + next] & 0xc0) != 0x80) return at;
            code_point = code_point << 6 | (bytes.data[at + next] & 0x3f);
        }
        bool is_surrogate = code_point >> 11 == 0x1b;
        if (code_point < LEAST[trail] || code_point > 0x10ffff || is_surrogate) return at;
        at += trail + 1;
    }
    return at;
}

guest_string_t atoll_host_string_(const char *text) {
    atoll_bytes copy = atoll_copy_in_(atoll_arena_, atoll_bytes_of(text));
    uint8_t *data = (uint8_t *)copy.data;
    for (size_t at = 0; at < copy.size; at++) {
        at += atoll_utf8_prefix_((atoll_bytes){data + at, copy.size - at});
        if (at < copy.size) data[at] = '?';
    }
    return (guest_string_t){data, copy.size};
}
