// Checks what goes to the host. The bindings would wrap a number round, or trap on a wrong type.

import type * as host from "atoll:space/objects@0.1.0";
import { AtollError } from "./error.ts";

/** A string stands for its UTF-8. */
export type Data = string | Uint8Array;
/** A key, or the id that `allocate` gave. */
export type Name = Data | bigint;

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

export function ask<T>(operation: () => T): T {
  try {
    return operation();
  } catch (error) {
    throw refused(error);
  }
}

/** What the bindings have thrown, as an `AtollError` if it is a refusal of the host's. */
export function refused(error: unknown): unknown {
  const refusal = (error as { payload?: { code: string; message: string } }).payload;
  return refusal ? new AtollError(refusal.message, refusal.code) : error;
}

export function bytes(data: Data): Uint8Array {
  if (typeof data === "string") return encoder.encode(data);
  if (data instanceof Uint8Array) return data;
  throw new TypeError(`expected a string or a Uint8Array, not ${typeof data}`);
}

/** The bindings run in a realm of their own, whose arrays are no `instanceof Uint8Array` here. */
export function adopt(data: Uint8Array): Uint8Array;
export function adopt(data: Uint8Array | undefined): Uint8Array | undefined;
export function adopt(data: Uint8Array | undefined): Uint8Array | undefined {
  return data && new Uint8Array(data);
}

export function utf8(data: Uint8Array): string {
  return decoder.decode(data);
}

export function name(name: Name): host.Name {
  if (typeof name === "bigint") return { tag: "id", val: unsigned(name) };
  return { tag: "key", val: bytes(name) };
}

export function unsigned(value: number | bigint, bits = 64): bigint {
  const whole = BigInt(value);
  if (BigInt.asUintN(bits, whole) !== whole) {
    throw new RangeError(`${value} is not an unsigned ${bits}-bit integer`);
  }
  return whole;
}

export function milliseconds(time: number | undefined): bigint | undefined {
  return time === undefined || time === Infinity ? undefined : unsigned(Math.ceil(time));
}

export function compare(left: Uint8Array, right: Uint8Array): number {
  const at = left.findIndex((byte, at) => byte !== right[at]);
  return at < 0 ? left.length - right.length : left[at] - (right[at] ?? -1);
}
