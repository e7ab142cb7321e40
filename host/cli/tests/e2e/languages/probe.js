// What checks.rs calls. probe.py and probe.c answer alike.

import * as atoll from "atoll";
import { AtollError, Counters, PlainText, Table, fn, objects, schedule, t } from "atoll";

const items = new Table("item/", t.integer);
const visits = new Counters("visits/");
const text = (bytes) => (bytes ? new TextDecoder().decode(bytes) : null);

export const echo = fn(t.unknown, (value) => value);
export const quote = fn(t.text, (text) => new PlainText(`<${text}>`));
export const raw = fn(t.bytes, (body) => body);
export const item = fn(t.object({ key: t.string }), ({ key }) => items.require(key));
export const chance = () => Math.random();

function innermost() {
  throw new RangeError("boom");
}

export function explode() {
  objects.set("spoiled", "yes");
  innermost();
}

export async function refuse() {
  objects.set("spoiled", "yes");
  await Promise.resolve();
  throw new AtollError("no tea is left", "sold_out");
}

export function tour() {
  atoll.log("logged on tour", "warn");
  console.log("printed on tour");
  for (let number = 0; number < 100; number++) items.set(String(number).padStart(3, "0"), number);
  items.delete("099");
  visits.add("home", 2);
  visits.add("home", 3n);
  objects.set("brief", "hello", { ttlMs: 60_000 });
  const made = objects.allocate(objects.get("brief"), "brief");
  objects.write(made, 0, "j");
  let refusal;
  try {
    objects.set("", "no key");
  } catch (error) {
    refusal = error.code;
  }
  const [[last]] = objects.scan({ prefix: "item/", reverse: true });
  return {
    sum: [...items.values()].reduce((sum, each) => sum + each),
    last: text(last),
    visits: visits.get("home"),
    ttl_ms: objects.stat("brief").expiresAt - atoll.now(),
    read: text(objects.read(made, 0, 4)),
    many: objects.getMany(["item/007", "item/099"]).map(text),
    refusal,
    role: atoll.caller().role,
  };
}

export function later() {
  schedule.enqueue("increment", { key: "later" }, { afterMs: 50 });
  const never = schedule.enqueue("increment", { key: "later" }, { id: "never", everyMs: 1000 });
  return [never, schedule.cancel(never), schedule.cancel(never)];
}

export const tally = atoll.job(t.object({ rounds: t.integer }), (job, { rounds }) => {
  const counts = new Table(job.key(""), t.integer);
  const bump = (key) => counts.set(key, (counts.get(key) ?? 0) + 1);

  job.allowLocalCommits();
  job.barrier(1);
  for (let done = 1; done <= rounds; done++) {
    job.transact(() => bump("strict"));
    job.progress(done, rounds);
  }
  job.withLocks((locks) => {
    locks.exclusive(`lock ${job.index}`);
    job.barrier(2);
    locks.exclusive(`lock ${1 - job.index}`);
    job.transact(() => bump("locked"), "release");
  });
  job.sync();
  const locked = job.waitFor(() => (counts.get("locked") === 2 ? 2 : undefined));
  const absent = job.waitFor(() => counts.get("absent"), 10) ?? null;
  return { strict: job.transact(() => counts.require("strict")), locked, absent };
});

// What pristine.rs calls.

let calls = 0;
let started;
const draw = Math.random;
draw();

atoll.startup(async () => {
  await Promise.resolve();
  const squares = Array.from({ length: 1000 }, (_, number) => number * number);
  started = { squares, ms: atoll.now(), draw: draw() };
  console.log("the hook ran");
});

export const counter = () => ++calls;

export function count_and_fail() {
  throw new AtollError(String(counter()), "counted");
}

export function count_and_grow() {
  started.ballast = new Uint8Array(8 << 20).fill(1);
  return counter();
}

export function count_and_collide() {
  const count = counter();
  objects.set("collided", "yes");
  if (objects.get("gate")) return count;
  atoll.log("waiting at the gate");
  for (let step = 0; ; step++) if (step % 10_000 === 0) objects.get("gate");
}

export function wear() {
  console.log("a line of wear\nhalf a line of wear", new Map([[1, { two: 2n }]]));
  console.error("a warning of wear");
  const draws = [draw(), crypto.getRandomValues(new Uint32Array(2)).join()];
  return { square: started.squares[999], started_ms: started.ms, draws };
}

const Line = t.object({ item: t.string, count: t.integer });
const carts = new Table("cart/", t.object({ lines: t.array(Line) }));

export function one_more() {
  carts.update("ada", ({ lines: [{ count, item }, ...rest] }) => ({
    lines: [{ count: count + 1, item }, ...rest],
  }));
}

export function rearrange({ edits }) {
  carts.update("ada", (cart) => {
    cart.lines.reverse()[0].count += Number(edits);
    return cart;
  });
}

export function misfit({ what }) {
  if (what === "result") return { lines: [new Set([1])] };
  if (what === "schedule") schedule.enqueue("echo", { lines: [NaN] });
  const cart = (count) => ({ lines: [{ item: "tea", count }] });
  if (what === "type") carts.set("misfit", cart("many"));
  new Table("cart/").set("misfit", cart(what === "nan" ? NaN : new Map([[1, 2]])));
}

// What `scripts/bench survey` times.

const BLOB = "blobs/média";

export const get_document = ({ prefix, key }) => new Table(prefix).require(key);
export const set_document = ({ prefix, key, value }) => new Table(prefix).set(key, value);
export const scan_documents = ({ prefix }) => [...new Table(prefix)];
export const list_documents = ({ prefix }) => [...new Table(prefix).keys()];
export const get_blob = () => objects.get(BLOB);
export const set_blob = fn(t.bytes, (body) => objects.set(BLOB, body));

export function swap_documents({ prefix, entries }) {
  const documents = new Table(prefix);
  return entries.map(([key, value]) => {
    const old = documents.require(key);
    documents.set(key, value);
    return old;
  });
}

export function enqueue_document({ prefix, key, value }) {
  return schedule.enqueue("echo", value, { id: prefix + key, afterMs: 3_600_000 });
}
