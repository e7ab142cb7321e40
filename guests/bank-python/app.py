"""The bank, in Python. It shares its accounts with the banks in other languages."""

import atoll

ACCOUNTS = atoll.Map("account/", int)
# The others keep a balance in 64 bits.
MAX_BALANCE = 2**63 - 1


@atoll.function
def open(account: str, balance: int) -> None:
    if not account:
        raise atoll.Error("an account needs a name")
    if balance < 0:
        raise atoll.Error(f"an account cannot open with the negative balance {balance}")
    if account in ACCOUNTS:
        raise atoll.Error(f'the account "{account}" exists already')
    store(account, balance)


@atoll.function
def transfer(from_: str, to: str, amount: int) -> None:
    if amount <= 0:
        raise atoll.Error(f"the amount must be positive, not {amount}")
    funds = ACCOUNTS[from_]
    if funds < amount:
        raise atoll.Error(f'insufficient funds: "{from_}" has {funds}, not {amount}')
    store(from_, funds - amount)
    # Read after the debit, so that a transfer to the same account changes nothing.
    store(to, ACCOUNTS[to] + amount)


@atoll.function
def balance(account: str) -> int:
    return ACCOUNTS[account]


@atoll.function
def audit() -> dict[str, int]:
    balances = list(ACCOUNTS.values())
    return {"accounts": len(balances), "total": sum(balances)}


def store(account: str, balance: int) -> None:
    if balance > MAX_BALANCE:
        raise atoll.Error(f'"{account}" cannot hold that much')
    ACCOUNTS[account] = balance
