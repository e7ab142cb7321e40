#include <atoll.h>

static const atoll_map COUNTS = {"count/"};

// Each call is one transaction, so no increment is lost. Any failure rolls it back.
ATOLL_FUNCTION(increment) {
    const char *key = atoll_as_string(atoll_field(atoll_argument(), "key"));
    atoll_value *stored = atoll_map_get(COUNTS, key);
    atoll_value *count = atoll_int(stored ? atoll_as_int(stored) + 1 : 1);
    atoll_map_set(COUNTS, key, count);
    return count;
}
