// JSON in which an integer keeps all its digits: one that a number cannot hold is a bigint.

import * as lossless from "lossless-json";

export function fromJson(text: string): unknown {
  // The engine's parser is much quicker, and stricter, so it has the first word.
  const value: unknown = JSON.parse(text);
  return /\d{16}/.test(text) ? lossless.parse(text, null, exactly) : value;
}

function exactly(digits: string): number | bigint {
  const value = Number(digits);
  return Number.isSafeInteger(value) || !/^-?\d+$/.test(digits) ? value : BigInt(digits);
}

export function toJson(value: unknown): string {
  let hasBigInt = false;
  const text = JSON.stringify(value, (_, part: unknown) => {
    if (typeof part === "number" && !Number.isFinite(part)) {
      throw new TypeError(`${part} cannot be written as JSON`);
    }
    hasBigInt ||= typeof part === "bigint";
    return typeof part === "bigint" ? null : part;
  });
  return (hasBigInt ? lossless.stringify(value) : text) ?? "null";
}
