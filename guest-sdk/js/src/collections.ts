// Typed values under a prefix, each an object of its own that holds JSON.

import { AtollError, reading } from "./error.ts";
import { fromJson, toJson } from "./json.ts";
import * as objects from "./objects.ts";
import * as t from "./types.ts";
import { utf8 } from "./wire.ts";

/** The keys from `start` up to but without `end`. */
export interface Range {
  start?: string;
  end?: string;
  reverse?: boolean;
}

/**
 * An ordered map of the keys that start with `prefix`, which should end with a separator. A value
 * that is read is a copy, so store it again after changing it.
 */
export class Table<V = unknown> {
  readonly #prefix: string;
  readonly #type: t.Type<V>;

  constructor(prefix: string, type = t.unknown as t.Type<V>) {
    this.#prefix = prefix;
    this.#type = type;
  }

  /** The object's whole key. */
  key(key: string): string {
    if (typeof key !== "string") throw new TypeError(`a key is a string, not ${typeof key}`);
    return this.#prefix + key;
  }

  get(key: string): V | undefined {
    const stored = objects.get(this.key(key));
    return stored && this.#decode(key, stored);
  }

  /** The value, or an error with the code `not_found`. */
  require(key: string): V {
    const stored = objects.get(this.key(key));
    if (!stored) throw new AtollError(`${toJson(this.key(key))} does not exist`, "not_found");
    return this.#decode(key, stored);
  }

  /** The values of several keys, with at most one round trip to each node. */
  getMany(keys: readonly string[]): (V | undefined)[] {
    const found = objects.getMany(keys.map((key) => this.key(key)));
    return found.map((stored, at) => stored && this.#decode(keys[at], stored));
  }

  has(key: string): boolean {
    return objects.stat(this.key(key)) !== undefined;
  }

  /** Stores a value, which expires after `ttlMs` if that is given. */
  set(key: string, value: V, options?: { ttlMs?: number }): void {
    objects.set(this.key(key), toJson(value), options);
  }

  /** Does `require` and then `set`, and gives the new value. */
  update(key: string, change: (value: V) => V): V {
    const value = change(this.require(key));
    this.set(key, value);
    return value;
  }

  /** Removes the value, if there is one. */
  delete(key: string): void {
    objects.delete(this.key(key));
  }

  /** The entries in the order of their keys' UTF-8, fetched a page at a time. */
  *entries(range: Range = {}): Generator<[string, V]> {
    for (const [key, stored] of this.#scan(range, false)) yield [key, this.#decode(key, stored)];
  }

  *keys(range: Range = {}): Generator<string> {
    for (const [key] of this.#scan(range, true)) yield key;
  }

  *values(range: Range = {}): Generator<V> {
    for (const [, value] of this.entries(range)) yield value;
  }

  [Symbol.iterator](): Generator<[string, V]> {
    return this.entries();
  }

  *#scan({ start, end, reverse }: Range, keysOnly: boolean): Generator<[string, Uint8Array]> {
    const prefix = this.#prefix;
    const bounds = { start: this.key(start ?? ""), end: end === undefined ? end : this.key(end) };
    const what = () => `a key under ${toJson(prefix)} is not text`;
    for (const [key, stored] of objects.scan({ prefix, ...bounds, reverse, keysOnly })) {
      yield [reading("invalid_value", what, () => utf8(key)).slice(prefix.length), stored];
    }
  }

  #decode(key: string, stored: Uint8Array): V {
    const what = () => `${toJson(this.key(key))} holds another type`;
    return reading("invalid_value", what, () => this.#type.parse(fromJson(utf8(stored))));
  }
}

/**
 * Counters under a prefix. Adds never conflict with each other, but they do with a read. For counts
 * past 53 bits, read the same prefix as a `Table` of `t.bigint`.
 */
export class Counters {
  readonly #table: Table<number>;

  constructor(prefix: string) {
    this.#table = new Table(prefix, t.integer);
  }

  add(key: string, delta: number | bigint = 1): void {
    objects.add(this.#table.key(key), delta);
  }

  /** The count, which is 0 if nothing was ever added. */
  get(key: string): number {
    return this.#table.get(key) ?? 0;
  }

  delete(key: string): void {
    this.#table.delete(key);
  }

  [Symbol.iterator](): Generator<[string, number]> {
    return this.#table.entries();
  }
}
