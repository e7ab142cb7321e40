// Seeds libc's `random` and `drand48` families when an attempt first draws from them. Otherwise
// each attempt would draw the same numbers. The host does this for `rand`.
//
// The linker's `--wrap` sends calls of NAME to `__wrap_NAME`, and `__real_NAME` to libc's own.
// Start-up draws from libc's default seeds, so that it ends alike in all instances.

#include "internal.h"

// Whether the attempt has seeded each family. What start-up did does not count.
static bool has_seeded_random, has_seeded_rand48;

// A function that gives a family a state of the program's own choice.
#define SEEDING(family, result, name, parameters, arguments) \
    result __real_##name parameters;                         \
    result __wrap_##name parameters {                        \
        has_seeded_##family = atoll_has_started_;            \
        return __real_##name arguments;                      \
    }

SEEDING(random, void, srandom, (unsigned seed), (seed))
SEEDING(random, char *, initstate, (unsigned seed, char *state, size_t size), (seed, state, size))
SEEDING(random, char *, setstate, (char *state), (state))
SEEDING(rand48, void, srand48, (long seed), (seed))
SEEDING(rand48, unsigned short *, seed48, (unsigned short *seed), (seed))
SEEDING(rand48, void, lcong48, (unsigned short *parameters), (parameters))

static void seed_random(void) {
    unsigned seed;
    atoll_random(&seed, sizeof seed);
    __wrap_srandom(seed);
}

static void seed_rand48(void) {
    unsigned short seed[3];
    atoll_random(seed, sizeof seed);
    __wrap_seed48(seed);
}

#define DRAWING(family, result, name)                                   \
    result __real_##name(void);                                         \
    result __wrap_##name(void) {                                        \
        if (atoll_has_started_ && !has_seeded_##family) seed_##family(); \
        return __real_##name();                                         \
    }

DRAWING(random, long, random)
DRAWING(rand48, double, drand48)
DRAWING(rand48, long, lrand48)
DRAWING(rand48, long, mrand48)
