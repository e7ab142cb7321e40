// Runs the SDK's usual path before the snapshot. The engine makes its built-in functions, the code
// of regular expressions and the shapes of objects on first use, which would be in every call.

import { AtollError } from "./error.ts";
import { fromJson, toJson } from "./json.ts";
import { decode, encode } from "./payload.ts";
import * as t from "./types.ts";
import { keepUnnamed } from "./unnamed.ts";
import { adopt, ask, bytes, milliseconds, name, utf8 } from "./wire.ts";

const Sample = t.object({
  text: t.string,
  count: t.integer,
  long: t.bigint,
  parts: t.array(t.record(t.optional(t.number))),
});

/** What it has made, so that the collector leaves the shapes alone. */
const kept: unknown[] = [];

export function rehearse(): void {
  // The engine keeps Latin-1 strings apart from others, and compiles a pattern for each.
  for (const text of ["text", "語"]) {
    const sample = { text, count: 1, long: 2n ** 60n, parts: [{ part: 0.5 }] };
    for (const format of ["message-pack", "json"] as const) {
      const payload = encode(sample, format);
      kept.push(payload, decode(payload, Sample));
    }
    const stored = fromJson(utf8(adopt(bytes(toJson(sample)))));
    kept.push(keepUnnamed(stored, sample, sample));
  }
  // As the bindings do with each list that the host gives.
  kept.push(new Uint8Array(new ArrayBuffer(8).slice(0, 4)));
  kept.push(ask(() => [name("key"), name(1n), milliseconds(1)]), new AtollError(""));
}
