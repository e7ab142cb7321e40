// Arguments and results, in each format that they travel in.

import * as msgpack from "@msgpack/msgpack";
import * as host from "atoll:space/text@0.1.0";
import { ensureData, fromJson, step, toJson } from "./json.ts";
import * as t from "./types.ts";
import { adopt, bytes } from "./wire.ts";

export interface Payload {
  format: "json" | "message-pack" | "text" | "bytes";
  body: Uint8Array;
}

/** A result that goes out as plain text, rather than as a JSON string. */
export class PlainText {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

/** An empty body stands for `null`, and `null` for `{}` if the type has no use for it. */
export function decode<T>(payload: Payload, type: t.Type<T>): T {
  if (type === t.bytes) return type.parse(adopt(payload.body));
  if (type === t.text) return type.parse(textOf(payload));
  const value = valueOf(payload);
  try {
    return type.parse(value);
  } catch (error) {
    if (value !== null) throw error;
    return type.parse({});
  }
}

function valueOf({ format, body }: Payload): unknown {
  if (format !== "message-pack") return fromJson(characters(body).trim() || "null");
  if (body.length === 0) return null;
  return withIntegers(msgpack.decode(adopt(body), { useBigInt64: true }), 53);
}

/** The body under any label. One that is a JSON or MessagePack string is unquoted. */
function textOf(payload: Payload): string {
  let inner: unknown;
  try {
    if (payload.format === "json" || payload.format === "message-pack") inner = valueOf(payload);
  } catch {
    // `curl --data-binary` labels any text as what the node takes for JSON.
  }
  const isQuoted = typeof inner === "string" || inner instanceof Uint8Array;
  return characters(isQuoted ? bytes(inner as string | Uint8Array) : payload.body);
}

function characters(body: Uint8Array): string {
  try {
    return host.decode(body);
  } catch (error) {
    throw new TypeError((error as { payload: string }).payload);
  }
}

export function encode(result: unknown, request: Payload["format"]): Payload {
  if (result instanceof Uint8Array) return { format: "bytes", body: result };
  if (result instanceof PlainText) return { format: "text", body: bytes(result.text) };
  if (request !== "message-pack") return { format: "json", body: bytes(toJson(result)) };
  // The library writes a number of over 32 bits as a float, and every bigint in 64 bits.
  const options = { useBigInt64: true, ignoreUndefined: true, maxDepth: 129 };
  return { format: request, body: msgpack.encode(withIntegers(result, 31), options).slice() };
}

/** A copy in which integers of up to so many bits are numbers, and longer ones bigints. */
function withIntegers(value: unknown, bits: number, path = ""): unknown {
  if (typeof value === "bigint" || Number.isSafeInteger(value)) {
    const whole = value as number | bigint;
    if (whole >= 2n ** 64n || whole < -(2n ** 63n)) {
      throw new RangeError(`${whole} is too large for MessagePack`);
    }
    return Math.abs(Number(whole)) < 2 ** bits ? Number(whole) : BigInt(whole);
  }
  if (value instanceof Uint8Array) return value;
  const source = value as { toJSON?: unknown } | null | undefined;
  if (typeof source?.toJSON === "function") return withIntegers(source.toJSON(), bits, path);
  ensureData(value, "MessagePack", path);
  if (typeof value !== "object" || value === null) return value;
  const convert = (it: unknown, key: string | number) => withIntegers(it, bits, step(path, key));
  if (Array.isArray(value)) return value.map(convert);
  return Object.fromEntries(Object.entries(value).map(([key, it]) => [key, convert(it, key)]));
}
