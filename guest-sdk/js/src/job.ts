// One worker of a job, and the transactions that it opens.

import * as host from "atoll:space/jobs@0.1.0";
import { AtollError } from "./error.ts";
import { now } from "./host.ts";
import { Locks } from "./locks.ts";
import * as wire from "./wire.ts";
import { type Name, ask, milliseconds, unsigned } from "./wire.ts";

export type Consistency = "strict" | "snapshot" | "release";

/** Stands for the result of a transaction that was lost to a conflict. */
const LOST = Symbol();

/** A job, as one of its workers sees it. */
export class Job {
  readonly #worker = host.identify();
  #isLocking = false;

  readonly id: string = this.#worker.job;
  /** Which worker this is, from 0. */
  readonly index: number = this.#worker.index;
  readonly workers: number = this.#worker.count;
  /** 1 at this worker's first start, and more at each later one. */
  readonly incarnation: number = this.#worker.incarnation;

  /** A key of this job's own, the same for all workers. It is deleted when the job has ended. */
  key(name: string | number): string {
    return this.#worker.scratch + name;
  }

  /**
   * Lets a strict transaction on keys that nobody else writes return before it is logged. Should
   * such a commit be undone, the worker is started again. `sync` waits for the log.
   */
  allowLocalCommits(allowed = true): void {
    host.allowLocalCommits(allowed);
  }

  /**
   * Runs `work` as one transaction, again after each conflict. An exception rolls it back. What
   * `work` does to anything but objects is not undone. Transactions do not nest.
   */
  transact<T>(work: () => T, level: Consistency = "strict"): T {
    for (;;) {
      const result = attempt(level, work);
      if (result !== LOST && ask(host.commit)) return result;
    }
  }

  /**
   * Runs `look` as a transaction until it gives something other than `undefined`. In between, the
   * worker sleeps until something that it read changes.
   */
  waitFor<T>(look: () => T | undefined): T;
  waitFor<T>(look: () => T | undefined, timeoutMs: number): T | undefined;
  waitFor<T>(look: () => T | undefined, timeoutMs = Infinity): T | undefined {
    const until = now() + timeoutMs;
    for (;;) {
      const left = Math.max(0, until - now());
      const found = attempt("strict", look);
      if (found === undefined) {
        if (left === 0 ? host.abort() : !host.wait(milliseconds(left))) return undefined;
      } else if (found !== LOST && ask(host.commit)) {
        return found;
      }
    }
  }

  /** Within a transaction: says which nodes are sent an object's changes. */
  hint(name: Name, audience: "auto" | "mine" | "validator" | "everyone"): void {
    ask(() => host.hint(wire.name(name), audience));
  }

  /** Publishes this worker's `release` commits, and catches up with the others'. */
  sync(): void {
    ask(host.sync);
  }

  /** Sleeps until each worker has reached a barrier of at least this number, or has returned. */
  barrier(number: number): void {
    ask(() => host.barrier(Number(unsigned(number, 32))));
  }

  /** Says how far this worker is. A `total` of 0 is unknown. */
  progress(done: number, total = 0): void {
    host.progress(unsigned(done), unsigned(total));
  }

  /** Runs `work`, and gives up the locks that it took. After a deadlock it is run again. */
  withLocks<T>(work: (locks: Locks) => T): T {
    if (this.#isLocking) {
      throw new AtollError("`withLocks` does not nest: pass the `Locks` on instead", "invalid");
    }
    this.#isLocking = true;
    try {
      return Locks.run((locks) => finished(work(locks)));
    } finally {
      this.#isLocking = false;
    }
  }
}

/** Leaves the transaction open, unless `work` throws. */
function attempt<T>(level: Consistency, work: () => T): T | typeof LOST {
  host.begin(level);
  try {
    return finished(work());
  } catch (error) {
    if (host.abort()) throw error;
    return LOST;
  }
}

/** The rest of an async function would run after its transaction, or without its locks. */
function finished<T>(result: T): T {
  if (result instanceof Promise) throw new TypeError("this callback cannot be async");
  return result;
}
