// `console`, as lines of the log. The engine's own would open WASI handles, and the host cannot
// reset an instance that has one.

import * as host from "atoll:space/host@0.1.0";
import { inspect } from "loupe";
import { stage } from "./startup.ts";

const MAX_LINE = 1024;

/** At build time there is no host, and the engine's own print to the terminal. */
const own = { info: console.info, warn: console.warn };
const counts = new Map<string, number>();
const timers = new Map<string, number>();

function show(value: unknown): string {
  if (typeof value === "string") return value;
  return value instanceof Error ? String(value) : inspect(value, { truncate: MAX_LINE });
}

function print(level: "info" | "warn", values: unknown[]): void {
  const text = values.map(show).join(" ");
  if (!stage.hasHost) return own[level](text);
  for (const line of text.split(/\r?\n/)) if (line) host.log(level, line);
}

const info = (...values: unknown[]): void => print("info", values);
const warn = (...values: unknown[]): void => print("warn", values);

function timeLog(label = "default", ...values: unknown[]): void {
  const start = timers.get(label);
  if (start === undefined) warn(`there is no timer ${label}`);
  else info(`${label}: ${performance.now() - start}ms`, ...values);
}

Object.assign(console, {
  log: info,
  info,
  debug: info,
  dirxml: info,
  group: info,
  groupCollapsed: info,
  dir: (value: unknown) => info(value),
  table: (value: unknown) => info(value),
  warn,
  error: warn,
  trace: (...values: unknown[]) => warn("Trace:", ...values, `\n${new Error().stack}`),
  assert(condition: unknown, ...values: unknown[]): void {
    if (!condition) warn("Assertion failed:", ...values);
  },
  count(label = "default"): void {
    counts.set(label, (counts.get(label) ?? 0) + 1);
    info(`${label}: ${counts.get(label)}`);
  },
  countReset: (label = "default") => void counts.delete(label),
  time: (label = "default") => void timers.set(label, performance.now()),
  timeLog,
  timeEnd(label = "default"): void {
    timeLog(label);
    timers.delete(label);
  },
});
