// Types that are checked at run time, for arguments and stored values.

import { step, toJson } from "./json.ts";

/** Gives the value as a `T`, or throws. The schemas of zod are of this shape too. */
export interface Type<T> {
  parse(value: unknown): T;
}

export type Infer<S> = S extends Type<infer T> ? T : never;

class Mismatch extends TypeError {
  readonly #complaint: string;
  readonly #path: string;

  constructor(complaint: string, path = "") {
    super(path ? `${complaint}, at \`${path.replace(/^\./, "")}\`` : complaint);
    this.#complaint = complaint;
    this.#path = path;
  }

  within(key: string | number): Mismatch {
    return new Mismatch(this.#complaint, step("", key) + this.#path);
  }
}

function refuse(wanted: string, value: unknown): never {
  if (value === undefined) throw new Mismatch(`missing value: expected ${wanted}`);
  throw new Mismatch(`expected ${wanted}, not ${toJson(value).slice(0, 60)}`);
}

function check<T>(wanted: string, fits: (value: unknown) => boolean): Type<T> {
  return { parse: (value) => (fits(value) ? (value as T) : refuse(wanted, value)) };
}

function part<T>(type: Type<T>, value: unknown, key: string | number): T {
  try {
    return type.parse(value);
  } catch (error) {
    throw error instanceof Mismatch ? error.within(key) : error;
  }
}

const fields = check<Record<string, unknown>>(
  "an object",
  (value) => typeof value === "object" && value !== null && !Array.isArray(value),
);

export const unknown: Type<unknown> = { parse: (value) => value };
export const string: Type<string> = check("a string", (value) => typeof value === "string");
export const boolean: Type<boolean> = check("a boolean", (value) => typeof value === "boolean");
/** A whole number that a `number` holds exactly. */
export const integer: Type<number> = check("an integer of up to 53 bits", Number.isSafeInteger);

export const number: Type<number> = {
  parse: (value) =>
    typeof value === "number" || typeof value === "bigint"
      ? Number(value)
      : refuse("a number", value),
};

/** A whole number of any size. */
export const bigint: Type<bigint> = {
  parse: (value) =>
    typeof value === "bigint" || Number.isSafeInteger(value)
      ? BigInt(value as number)
      : refuse("an integer", value),
};

/** As a whole argument: the body as plain text, under any label. */
export const text: Type<string> = { ...string };
/** As a whole argument: the body, untouched. */
export const bytes: Type<Uint8Array> = check("bytes", (value) => value instanceof Uint8Array);

export function oneOf<const T extends readonly (string | number)[]>(
  ...choices: T
): Type<T[number]> {
  return check(`one of ${choices.join(", ")}`, (value) => choices.includes(value as string));
}

/** Takes `null` or a missing field as `undefined`. */
export function optional<T>(type: Type<T>): Type<T | undefined> {
  return {
    parse: (value) => (value === undefined || value === null ? undefined : type.parse(value)),
  };
}

export function array<T>(item: Type<T>): Type<T[]> {
  return {
    parse: (value) =>
      Array.isArray(value)
        ? value.map((each, at) => part(item, each, at))
        : refuse("an array", value),
  };
}

/** An object with any keys. */
export function record<T>(item: Type<T>): Type<Record<string, T>> {
  const parse = ([key, each]: [string, unknown]) => [key, part(item, each, key)];
  return { parse: (value) => Object.fromEntries(Object.entries(fields.parse(value)).map(parse)) };
}

/** An object with these fields. Others are left out. */
export function object<S extends Record<string, Type<unknown>>>(
  shape: S,
): Type<{ [K in keyof S]: Infer<S[K]> }> {
  const [keys, types] = [Object.keys(shape), Object.values(shape)];
  return {
    parse(value) {
      const given = fields.parse(value);
      const parsed: Record<string, unknown> = {};
      // By index, since the engine interprets, and iterators cost more than the checks.
      for (let at = 0; at < keys.length; at++) {
        const key = keys[at];
        parsed[key] = part(types[at], Object.hasOwn(given, key) ? given[key] : undefined, key);
      }
      return parsed as { [K in keyof S]: Infer<S[K]> };
    },
  };
}
