// Calls that the host makes later. They are enqueued and cancelled with the current transaction.

import * as host from "atoll:space/schedule@0.1.0";
import { now } from "./host.ts";
import { toJson } from "./json.ts";
import { ask, milliseconds, unsigned } from "./wire.ts";

export interface Options {
  /** When the call is due. The default is now. */
  at?: Date;
  /** Makes it due this much later. */
  afterMs?: number;
  /** Makes it due again this long after each time, until it is cancelled. */
  everyMs?: number;
  /** One that is in use replaces that schedule. */
  id?: string;
  /** The default is the module that is running. */
  module?: string;
}

/** Has a function called, and gives the schedule's id. */
export function enqueue(name: string, argument: unknown = null, options: Options = {}): string {
  const due = (options.at?.getTime() ?? now()) + (options.afterMs ?? 0);
  const call = {
    module: options.module,
    function: name,
    argument: toJson(argument),
    atMs: unsigned(Math.max(0, Math.ceil(due))),
    everyMs: milliseconds(options.everyMs),
  };
  return ask(() => host.enqueue(options.id, call));
}

/** False means that there was no such schedule. */
export function cancel(id: string): boolean {
  return ask(() => host.cancel(id));
}
