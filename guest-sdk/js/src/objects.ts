// The space's objects as bytes.

import * as host from "atoll:space/objects@0.1.0";
import * as packed from "atoll:space/packed@0.1.0";
import * as wire from "./wire.ts";
import { type Data, type Name, adopt, ask, bytes, compare, unsigned } from "./wire.ts";

// Pages start small, since all that is fetched can conflict, and double up to a bound.
const FIRST_PAGE = 16;
const LARGEST_PAGE = 1024;

export interface Metadata {
  size: number;
  /** The last commit that changed the object, or 0 if this transaction has. */
  version: bigint;
  expiresAt?: Date;
}

/** The keys with this prefix, from `start` up to but without `end`. */
export interface Scan {
  prefix?: Data;
  start?: Data;
  end?: Data;
  reverse?: boolean;
  /** Leaves the values empty. */
  keysOnly?: boolean;
}

/** Reads a whole object. */
export function get(name: Name): Uint8Array | undefined {
  return adopt(ask(() => host.get(wire.name(name))));
}

/** Reads several objects, with at most one round trip to each node. */
export function getMany(names: Iterable<Name>): (Uint8Array | undefined)[] {
  const found = ask(() => host.getMany(Array.from(names, wire.name)));
  return Array.from(found, (value) => adopt(value));
}

export function stat(name: Name): Metadata | undefined {
  const found = ask(() => host.stat(wire.name(name)));
  if (!found) return undefined;
  const expiresAt = found.expiresAtMs ? new Date(Number(found.expiresAtMs)) : undefined;
  return { size: Number(found.size), version: found.version, expiresAt };
}

/** Replaces an object, and its expiry. */
export function set(name: Name, value: Data, options?: { ttlMs?: number }): void {
  try {
    if (options === undefined && typeof name !== "bigint") packed.set(bytes(name), bytes(value));
    else host.set(wire.name(name), bytes(value), wire.milliseconds(options?.ttlMs));
  } catch (error) {
    throw wire.refused(error);
  }
}

/** Replaces an object's bytes, and keeps its expiry. */
export function update(name: Name, value: Data): void {
  ask(() => host.update(wire.name(name), bytes(value)));
}

/** Removes an object, if it is there. */
function remove(name: Name): void {
  ask(() => host.delete(wire.name(name)));
}
export { remove as delete };

/** Adds to a counter in decimal text. Adds do not conflict, so none gives the sum. */
export function add(name: Name, delta: number | bigint): void {
  const whole = BigInt(delta);
  if (BigInt.asIntN(64, whole) !== whole) throw new RangeError(`${delta} does not fit 64 bits`);
  ask(() => host.add(wire.name(name), whole));
}

/** Makes an object with a new id, in the same region as `near`. */
export function allocate(value: Data, near?: Name): bigint {
  return ask(() => host.allocate(bytes(value), near === undefined ? near : wire.name(near)));
}

/** Reads up to `length` bytes from `offset`; fewer at the object's end. */
export function read(name: Name, offset: number, length: number): Uint8Array | undefined {
  const most = Number(unsigned(length, 32));
  return adopt(ask(() => host.read(wire.name(name), unsigned(offset), most)));
}

/** Overwrites bytes from `offset`, growing the object with zeros as needed. */
export function write(name: Name, offset: number, value: Data): void {
  ask(() => host.write(wire.name(name), unsigned(offset), bytes(value)));
}

/** Keys with their values, in key order, fetched a page at a time. */
export function* scan(which: Scan = {}): Generator<[key: Uint8Array, value: Uint8Array]> {
  const options = { reverse: !!which.reverse, keysOnly: !!which.keysOnly };
  let rest = rangeOf(which);
  for (let limit = FIRST_PAGE; rest; limit = Math.min(2 * limit, LARGEST_PAGE)) {
    const range: host.KeyRange = rest;
    const page = ask(() => host.scan(range, limit, options));
    for (const { key, value } of page.entries) yield [adopt(key), adopt(value)];
    rest = page.rest;
  }
}

function rangeOf(which: Scan): host.KeyRange | undefined {
  const prefix = bytes(which.prefix ?? "");
  const stem = prefix.slice(0, prefix.findLastIndex((byte) => byte !== 0xff) + 1);
  const ends = which.end === undefined ? [] : [bytes(which.end)];
  if (stem.length > 0) {
    stem[stem.length - 1] += 1;
    ends.push(stem);
  }
  const [, start] = [prefix, bytes(which.start ?? "")].sort(compare);
  const end = ends.sort(compare).at(0);
  return end && compare(start, end) >= 0 ? undefined : { start, end };
}
