// The bank, in TypeScript. It shares its accounts with the banks in other languages.

import { AtollError, Table, fn, t } from "atoll";

const accounts = new Table("account/", t.bigint);
/** The others keep a balance in 64 bits. */
const MAX_BALANCE = 2n ** 63n - 1n;

const Open = t.object({ account: t.string, balance: t.bigint });

export const open = fn(Open, ({ account, balance }) => {
  ensure(account !== "", "an account needs a name");
  ensure(balance >= 0n, `an account cannot open with the negative balance ${balance}`);
  ensure(!accounts.has(account), `the account "${account}" exists already`);
  store(account, balance);
});

const Transfer = t.object({ from: t.string, to: t.string, amount: t.bigint });

export const transfer = fn(Transfer, ({ from, to, amount }) => {
  ensure(amount > 0n, `the amount must be positive, not ${amount}`);
  const funds = accounts.require(from);
  ensure(funds >= amount, `insufficient funds: "${from}" has ${funds}, not ${amount}`);
  store(from, funds - amount);
  // Read after the debit, so that a transfer to the same account changes nothing.
  store(to, accounts.require(to) + amount);
});

export const balance = fn(t.object({ account: t.string }), ({ account }) =>
  accounts.require(account),
);

export function audit(): { accounts: number; total: bigint } {
  const balances = [...accounts.values()];
  return { accounts: balances.length, total: balances.reduce((sum, each) => sum + each, 0n) };
}

function store(account: string, balance: bigint): void {
  ensure(balance <= MAX_BALANCE, `"${account}" cannot hold that much`);
  accounts.set(account, balance);
}

function ensure(condition: boolean, otherwise: string): void {
  if (!condition) throw new AtollError(otherwise);
}
