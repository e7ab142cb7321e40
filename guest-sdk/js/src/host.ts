// The log, the clock, and who is calling.

import * as host from "atoll:space/host@0.1.0";
import { who } from "atoll:space/identity@0.1.0";

export interface Caller {
  /** `admin`, `owner`, `write`, `read` or `call`. */
  role: string;
  /** The id of a tenant's token. */
  token?: string;
  /** The id of the schedule that makes this call, for whoever enqueued it. */
  schedule?: string;
}

/** Who made this call, or started this job. */
export function caller(): Caller {
  return who();
}

/** Writes a line to the space's log, even if this attempt is then retried. */
export function log(message: string, level: "debug" | "info" | "warn" | "error" = "info"): void {
  host.log(level, String(message));
}

/** The transaction's time, in milliseconds since 1970. It stands still during an attempt. */
export function now(): number {
  return Number(host.nowMs());
}
