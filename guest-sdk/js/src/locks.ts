// Shared and exclusive locks, which a worker holds across its transactions.

import { sync } from "atoll:space/jobs@0.1.0";
import * as host from "atoll:space/locks@0.1.0";
import { AtollError } from "./error.ts";
import { ask, bytes, compare, milliseconds } from "./wire.ts";

type Mode = "shared" | "exclusive";

/** The locks of one run of `Job.withLocks`. Take them between transactions. */
export class Locks {
  readonly #held = new Set<string>();
  /** What the work has waited for and not released, or was refused for a deadlock. */
  readonly #wishes = new Map<string, Mode>();
  #deadlock: AtollError | undefined;

  /** A later run first takes what the last one wished for, in order, so as not to meet its fate. */
  static run<T>(work: (locks: Locks) => T): T {
    for (let plan = new Map<string, Mode>(); ;) {
      const locks = new Locks();
      try {
        const ordered = [...plan].sort(([left], [right]) => compare(bytes(left), bytes(right)));
        for (const [name, mode] of ordered) locks.#take(name, mode, Infinity);
        plan = locks.#wishes;
        return work(locks);
      } catch (error) {
        if (!error || error !== locks.#deadlock) throw error;
      } finally {
        locks.#releaseAll();
      }
    }
  }

  /** Sleeps until this worker shares a lock. False means that the time ran out. */
  shared(name: string, timeoutMs = Infinity): boolean {
    return this.#wish(name, "shared", timeoutMs);
  }

  /** Sleeps until this worker has a lock alone. False means that the time ran out. */
  exclusive(name: string, timeoutMs = Infinity): boolean {
    return this.#wish(name, "exclusive", timeoutMs);
  }

  /** Gives up a lock early, if this worker has it. */
  release(name: string): void {
    ask(() => host.unlock([bytes(name)]));
    this.#held.delete(name);
    this.#wishes.delete(name);
  }

  #wish(name: string, mode: Mode, timeoutMs: number): boolean {
    try {
      return this.#take(name, mode, timeoutMs);
    } finally {
      const counts = timeoutMs === Infinity && (this.#held.has(name) || this.#deadlock);
      if (counts && this.#wishes.get(name) !== "exclusive") this.#wishes.set(name, mode);
    }
  }

  #take(name: string, mode: Mode, timeoutMs: number): boolean {
    try {
      const isTaken = ask(() => host.lock(bytes(name), mode, milliseconds(timeoutMs)));
      if (isTaken) this.#held.add(name);
      return isTaken;
    } catch (error) {
      if (error instanceof AtollError && error.code === "deadlock") this.#deadlock = error;
      throw error;
    }
  }

  #releaseAll(): void {
    if (this.#held.size === 0) return;
    // `unlock` would sync too, but if that were refused it would leave the locks held.
    try {
      ask(sync);
    } finally {
      ask(() => host.unlock(Array.from(this.#held, bytes)));
    }
  }
}
