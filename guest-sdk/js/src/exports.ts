// Functions and jobs whose arguments are checked.

import type { Job } from "./job.ts";
import type { Type } from "./types.ts";

export interface Signature {
  kind: "function" | "job";
  /** Without one, the body is ignored. */
  argument: Type<unknown> | undefined;
}

export const signatures = new WeakMap<object, Signature>();

/**
 * A function whose argument must be of this type. Each call is one transaction, which an exception
 * rolls back. A plain function may be exported too, and gets its argument unchecked.
 */
export function fn<A, R>(argument: Type<A>, code: (argument: A) => R): (argument: A) => R {
  const exported = code.bind(undefined);
  signatures.set(exported, { kind: "function", argument });
  return exported;
}

/** A job, which runs once in each worker. What worker 0 returns is its result. */
export function job<R>(code: (job: Job) => R): (job: Job) => R;
export function job<A, R>(
  argument: Type<A>,
  code: (job: Job, argument: A) => R,
): (job: Job, argument: A) => R;
export function job(first: Type<unknown> | Function, second?: Function): Function {
  const exported: Function = (second ?? (first as Function)).bind(undefined);
  signatures.set(exported, { kind: "job", argument: second && (first as Type<unknown>) });
  return exported;
}
