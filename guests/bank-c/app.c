// The bank, in C. It shares its accounts with the banks in other languages.

#include <atoll.h>
#include <inttypes.h>

static const atoll_map ACCOUNTS = {"account/"};

static const char *text(const char *field) {
    return atoll_as_string(atoll_field(atoll_argument(), field));
}

static int64_t number(const char *field) {
    return atoll_as_int(atoll_field(atoll_argument(), field));
}

static int64_t balance_of(const char *account) {
    return atoll_as_int(atoll_map_require(ACCOUNTS, account));
}

ATOLL_FUNCTION(open) {
    const char *account = text("account");
    int64_t balance = number("balance");
    if (!*account) return atoll_fail(NULL, "an account needs a name");
    if (balance < 0) {
        return atoll_fail(NULL, "an account cannot open with the negative balance %" PRId64,
                          balance);
    }
    if (atoll_map_has(ACCOUNTS, account)) {
        return atoll_fail(NULL, "the account \"%s\" exists already", account);
    }
    atoll_map_set(ACCOUNTS, account, atoll_int(balance));
    return NULL;
}

ATOLL_FUNCTION(transfer) {
    const char *from = text("from"), *to = text("to");
    int64_t amount = number("amount"), credited;
    if (amount <= 0) return atoll_fail(NULL, "the amount must be positive, not %" PRId64, amount);
    int64_t funds = balance_of(from);
    if (funds < amount) {
        return atoll_fail(NULL, "insufficient funds: \"%s\" has %" PRId64 ", not %" PRId64, from,
                          funds, amount);
    }
    atoll_map_set(ACCOUNTS, from, atoll_int(funds - amount));
    // Read after the debit, so that a transfer to the same account changes nothing.
    if (__builtin_add_overflow(balance_of(to), amount, &credited)) {
        return atoll_fail(NULL, "\"%s\" cannot hold that much", to);
    }
    atoll_map_set(ACCOUNTS, to, atoll_int(credited));
    return NULL;
}

ATOLL_FUNCTION(balance) { return atoll_int(balance_of(text("account"))); }

// Balances may add up past 64 bits.
static atoll_value *wide_int(__int128 number) {
    const int64_t split = 1000000000000000000;
    if (number == (int64_t)number) return atoll_int(number);
    int64_t high = number / split, low = number % split;
    const char *digits = atoll_format("%" PRId64 "%018" PRId64, high, low < 0 ? -low : low);
    return atoll_from_json(atoll_bytes_of(digits));
}

ATOLL_FUNCTION(audit) {
    int64_t accounts = 0;
    __int128 total = 0;
    atoll_value *balance;
    for (atoll_cursor *all = atoll_map_scan(ACCOUNTS); atoll_map_next(all, NULL, &balance);
         accounts++) {
        total += atoll_as_int(balance);
    }
    atoll_value *report = atoll_put(atoll_object(), "accounts", atoll_int(accounts));
    return atoll_put(report, "total", wide_int(total));
}
