// JSON in which an integer keeps all its digits: one that a number cannot hold is a bigint.

import * as lossless from "lossless-json";

export function fromJson(text: string): unknown {
  // The engine's parser is much quicker, and stricter, so it has the first word.
  const value: unknown = JSON.parse(text);
  return text.length >= 16 && /\d{16}/.test(text) ? lossless.parse(text, null, exactly) : value;
}

function exactly(digits: string): number | bigint {
  const value = Number(digits);
  return Number.isSafeInteger(value) || !/^-?\d+$/.test(digits) ? value : BigInt(digits);
}

/** Refuses what JSON would turn into something else. A missing value is written as `null`. */
export function toJson(value: unknown): string {
  if (typeof value === "bigint" || Number.isFinite(value)) return String(value);
  if (value === undefined) return "null";
  let hasBigInt = false;
  const paths = new Map<unknown, string>();
  const text = JSON.stringify(value, function (this: Record<string, unknown>, key, part: unknown) {
    if (typeof part === "string" || Number.isFinite(part)) return part;
    const parent = paths.get(this);
    const path = parent === undefined ? "" : step(parent, Array.isArray(this) ? Number(key) : key);
    // An invalid date has become `null` by now.
    const isLost = typeof part === "number" || (part === null && this[key] instanceof Date);
    if (isLost) refuse(String(this[key]), "JSON", path);
    ensureData(part, "JSON", path);
    if (typeof part === "object") paths.set(part, path);
    hasBigInt ||= typeof part === "bigint";
    return typeof part === "bigint" ? null : part;
  });
  return (hasBigInt ? lossless.stringify(value) : text) ?? "null";
}

/** The path of a field or an item. */
export function step(path: string, key: string | number): string {
  return typeof key === "number" ? `${path}[${key}]` : `${path}.${key}`;
}

/** Refuses a `Map`, a `Set`, and all else whose contents are not in its own fields. */
export function ensureData(part: unknown, format: string, path: string): void {
  // A function in a field is a method, which is left out.
  const isField = path !== "" && !path.endsWith("]");
  if (typeof part === "symbol" || (typeof part === "function" && !isField)) {
    refuse(`a ${typeof part}`, format, path);
  }
  if (typeof part !== "object" || part === null || Array.isArray(part)) return;
  const kind = Object.prototype.toString.call(part).slice("[object ".length, -1);
  if (kind !== "Object" && (kind in globalThis || /Iterator|Generator/.test(kind))) {
    refuse(`this ${kind}`, format, path);
  }
}

function refuse(what: string, format: string, path: string): never {
  const place = path && `, at \`${path.replace(/^\./, "")}\``;
  throw new TypeError(`${what} cannot be written as ${format}${place}`);
}
