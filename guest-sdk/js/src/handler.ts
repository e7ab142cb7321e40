// The component's export, made of what the main file exports.

import * as host from "atoll:space/host@0.1.0";
import { AtollError, blame } from "./error.ts";
import { type Signature, signatures } from "./exports.ts";
import { Job } from "./job.ts";
import { type Payload, decode, encode } from "./payload.ts";
import { rehearse } from "./rehearsal.ts";
import { hooks, stage } from "./startup.ts";
import * as t from "./types.ts";

const MAX_FRAMES = 24;
const MAX_MESSAGE = 1000;

/** The source of each line of the bundle, which the build appends. */
declare const atollOrigins: (string | 0)[];

/** So that a plain function can take its argument apart, even if none is given. */
const unchecked: t.Type<unknown> = { parse: (value) => value ?? {} };

export function handlerOf(app: Record<string, unknown>) {
  const exports = new Map<string, Signature & { code: Function }>();
  for (const [name, code] of Object.entries(app)) {
    if (typeof code !== "function") continue;
    const signature = signatures.get(code) ?? { kind: "function", argument: unchecked };
    exports.set(name, { ...signature, code });
  }
  if (exports.size === 0) throw new TypeError("the main file exports no function");

  function run(name: string, payload: Payload): unknown {
    const found = exports.get(name);
    if (!found) {
      const known = [...exports.keys()].join(", ");
      throw new AtollError(`the module has no function "${name}"; it has ${known}`, "not_found");
    }
    const { kind, argument: type, code } = found;
    let argument: unknown;
    try {
      argument = type && decode(payload, type);
    } catch (cause) {
      // A plain function that needs no argument takes any body.
      if (type !== unchecked || code.length > 0) {
        throw blame("invalid_argument", "the argument does not fit", cause);
      }
    }
    return kind === "job" ? code(new Job(), argument) : code(argument);
  }

  return {
    async describe(): Promise<{ name: string; kind: string }[]> {
      await start();
      return Array.from(exports, ([name, { kind }]) => ({ name, kind }));
    },
    // Not `async`, since each step of a promise costs more than a read of an object.
    call(name: string, payload: Payload): Payload | Promise<Payload> {
      try {
        const result = run(name, payload);
        if (typeof (result as Partial<Promise<unknown>>)?.then !== "function") {
          return encode(result, payload.format);
        }
        return Promise.resolve(result)
          .then((value) => encode(value, payload.format))
          .catch(fail);
      } catch (error) {
        fail(error);
      }
    },
  };
}

/** The bindings take a thrown object that is no `Error` for the result's failure. */
function fail(error: unknown): never {
  throw error instanceof AtollError
    ? { code: String(error.code), message: error.message }
    : { code: "guest_trap", message: explain(error) };
}

/** Each call starts from the memory that this leaves. */
async function start(): Promise<void> {
  stage.hasHost = true;
  try {
    for (const hook of hooks) await hook();
  } catch (error) {
    host.panicking(`a start-up hook failed: ${explain(error)}`);
    // `describe` has no way to fail, so this traps.
    throw error;
  }
  stage.hasStarted = true;
  rehearse();
}

function explain(error: unknown): string {
  const lines = [`the guest threw ${String(error).slice(0, MAX_MESSAGE)}`];
  if (!(error instanceof Error)) return lines[0];
  for (const frame of (error.stack ?? "").split("\n")) {
    const [, name, line] = /^(.*)@.*bundle\.js:(\d+):\d+$/.exec(frame) ?? [];
    const origin = atollOrigins[Number(line) - 1];
    // The engine names an unnamed function after what it is in, with these marks.
    const plain = name?.replace(/^async\*|\/?<+/g, "") || "<anonymous>";
    if (origin && lines.length <= MAX_FRAMES) lines.push(`  at ${plain} (${origin})`);
  }
  if (error.cause) lines.push(`caused by ${String(error.cause).slice(0, MAX_MESSAGE)}`);
  return lines.join("\n");
}
