// oxlint-disable-next-line triple-slash-reference -- the declarations are ambient, and have no module to import
/// <reference path="./imports.d.ts" />

/**
 * Write Atoll guests in JavaScript or TypeScript. What the main file exports is what callers see.
 *
 *     const stock = new Table("stock/", t.integer);
 *
 *     export const buy = fn(t.object({ item: t.string, count: t.integer }), ({ item, count }) => {
 *       const left = stock.require(item) - count;
 *       if (left < 0) throw new AtollError(`too little ${item} is left`, "sold_out");
 *       stock.set(item, left);
 *       return left;
 *     });
 *
 * Tables, counters and `objects` work on the current transaction: the function's own, or the one
 * that a job's worker has opened. None of them needs `await`. Each attempt starts from the memory
 * that start-up left, so no global outlasts a call.
 */

export { Counters, Table } from "./collections.ts";
export { AtollError } from "./error.ts";
export { fn, job } from "./exports.ts";
export { type Caller, caller, log, now } from "./host.ts";
export type { Consistency, Job } from "./job.ts";
export type { Locks } from "./locks.ts";
export * as objects from "./objects.ts";
export { PlainText } from "./payload.ts";
export * as schedule from "./schedule.ts";
export { startup } from "./startup.ts";
export * as t from "./types.ts";
