// Typed values under a prefix, each an object of its own that holds JSON.

import * as host from "atoll:space/objects@0.1.0";
import { AtollError, blame, reading } from "./error.ts";
import { fromJson, toJson } from "./json.ts";
import * as objects from "./objects.ts";
import * as t from "./types.ts";
import { keepUnnamed } from "./unnamed.ts";
import { bytes, refused, utf8 } from "./wire.ts";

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
    const stored = this.#fetch(key);
    return stored && this.#decode(key, stored);
  }

  /** The value, or an error with the code `not_found`. */
  require(key: string): V {
    return this.#decode(key, this.#require(key));
  }

  /** The values of several keys, with at most one round trip to each node. */
  getMany(keys: readonly string[]): (V | undefined)[] {
    const found = objects.getMany(keys.map((key) => this.key(key)));
    return found.map((stored, at) => stored && this.#decode(keys[at], stored));
  }

  has(key: string): boolean {
    return objects.stat(this.key(key)) !== undefined;
  }

  /** Replaces a value and its expiry. It expires after `ttlMs` if that is given. */
  set(key: string, value: V, options?: { ttlMs?: number }): void {
    objects.set(this.key(key), this.#encode(key, value), options);
  }

  /**
   * Changes a value that must exist, and gives the new one. It keeps its expiry, and the stored
   * fields that the type does not name.
   */
  update(key: string, change: (value: V) => V): V {
    const found = this.#require(key);
    const old = this.#decode(key, found);
    const what = () => `cannot update ${toJson(this.key(key))}`;
    const [stored, before] = [utf8(found), reading("invalid_value", what, () => toJson(old))];
    const value = change(old);
    const after = this.#encode(key, value);
    const merge = () => toJson(keepUnnamed(fromJson(stored), fromJson(before), fromJson(after)));
    const text = stored === before ? after : reading("invalid_value", what, merge);
    objects.update(this.key(key), text);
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

  /** As `objects.get`, without the copy that only code outside the SDK needs. */
  #fetch(key: string): Uint8Array | undefined {
    try {
      return host.get({ tag: "key", val: bytes(this.key(key)) });
    } catch (error) {
      throw refused(error);
    }
  }

  #require(key: string): Uint8Array {
    const stored = this.#fetch(key);
    if (!stored) throw new AtollError(`${toJson(this.key(key))} does not exist`, "not_found");
    return stored;
  }

  /** Refuses what could not be read back. */
  #encode(key: string, value: V): string {
    try {
      const text = toJson(value);
      const read = this.#type.parse(fromJson(text));
      if (value === undefined && read !== undefined) throw new TypeError("it is undefined");
      return text;
    } catch (cause) {
      throw blame("invalid_value", `the value does not fit ${toJson(this.key(key))}`, cause);
    }
  }

  #decode(key: string, stored: Uint8Array): V {
    try {
      return this.#type.parse(fromJson(utf8(stored)));
    } catch (cause) {
      throw blame("invalid_value", `${toJson(this.key(key))} holds another type`, cause);
    }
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
