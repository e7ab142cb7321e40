// The pieces that views are made of.

import { h, show } from "./dom.js";
import { clock } from "./format.js";

/** @import { Child } from "./dom.js" */
/** @import { Line } from "./shapes.js" */
/** @typedef {"good" | "warn" | "bad" | "busy" | "plain"} Tone */
/** @typedef {"number" | "wide" | "actions"} Column */

/** @param {string} title @param {Child} tools Beside the title. @param {Child[]} content */
export function card(title, tools, ...content) {
  const head = h("header", {}, h("h2", {}, title), h("div", { class: "tools" }, tools));
  return h("section", { class: "card", "aria-label": title }, head, ...content);
}

/** @param {Child} text */
export const empty = (text) => h("p", { class: "empty" }, text);
/** @param {Child} text */
export const quiet = (text) => h("span", { class: "quiet" }, text);
/** A user's text, with its spaces kept. @param {string} text */
export const code = (text) => h("code", {}, text);
/** @param {string} text @param {Tone} tone */
export const badge = (text, tone = "plain") => h("span", { class: `badge ${tone}` }, text);

/** @param {string} label @param {() => unknown} onclick @param {"" | "primary" | "danger"} kind */
export function button(label, onclick, kind = "") {
  return h("button", { type: "button", class: kind, onclick }, label);
}

/**
 * A row's name as a button that picks it.
 * @param {Child} label @param {boolean} isPicked @param {() => unknown} onclick
 */
export function pick(label, isPicked, onclick) {
  const current = isPicked && "true";
  return h("button", { type: "button", class: "pick", "aria-current": current, onclick }, label);
}

/**
 * @template Row
 * @param {readonly Row[]} rows
 * @param {Child} otherwise What is said if there are none.
 * @param {[title: string, cell: (row: Row) => Child, kind?: Column][]} columns
 */
export function table(rows, otherwise, columns) {
  if (rows.length === 0) return empty(otherwise);
  const titles = columns.map(([title, , kind]) => h("th", { scope: "col", class: kind }, title));
  const body = rows.map((row) =>
    h(
      "tr",
      {},
      columns.map(([, cell, kind]) => h("td", { class: kind }, cell(row))),
    ),
  );
  const whole = h("table", {}, h("thead", {}, h("tr", {}, titles)), h("tbody", {}, body));
  return h("div", { class: "scroll" }, whole);
}

/** Names with their values, in a row. @param {[string, Child][]} pairs */
export function facts(pairs) {
  const items = pairs.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value)));
  return h("dl", { class: "facts" }, items);
}

/** @param {string} name @param {Child} value @param {Child} note */
export function tile(name, value, note) {
  const parts = [h("h2", {}, name), h("strong", {}, value), h("div", { class: "quiet" }, note)];
  return h("section", { class: "tile", "aria-label": name }, parts);
}

/**
 * A bar that turns amber and then red as it fills.
 * @param {number} used @param {number} limit
 */
export function bar(used, limit) {
  const part = used >= limit ? 1 : used / limit;
  const tone = part >= 1 ? "bad" : part >= 0.8 ? "warn" : "";
  return h("progress", { class: tone, value: part, "aria-label": "Part used" });
}

/**
 * A use beside its limit.
 * @param {number} used @param {number | null} limit @param {(value: number) => string} format
 */
export function gauge(used, limit, format) {
  if (limit === null) return format(used);
  const words = h("span", {}, format(used), quiet(` of ${format(limit)}`));
  return h("div", { class: "gauge" }, words, bar(used, limit));
}

/** @param {Line} line @param {string} source */
export function logLine({ at_ms, level, message }, source) {
  return h(
    "div",
    { class: "line", "data-level": level },
    h("time", {}, `${clock(at_ms)}.${String(at_ms % 1_000).padStart(3, "0")}`),
    h("b", {}, level),
    quiet(source),
    h("span", { class: "message" }, message),
  );
}

/** Steps through a listing by its cursors. */
export class Pager {
  element = h("nav", { class: "pager", "aria-label": "Pages" });
  /** Those of the pages up to the present one. */
  cursors = [""];
  #load;

  /** @param {() => unknown} load Shows the page at `cursor`. */
  constructor(load) {
    this.#load = load;
  }

  get cursor() {
    return this.cursors[this.cursors.length - 1];
  }

  /** Takes the cursor that came with the present page. @param {string | null} next */
  offer(next) {
    const before = this.cursors;
    const step = (/** @type {string} */ label, /** @type {string[] | null} */ cursors) => {
      const onclick = () => cursors && ((this.cursors = cursors), this.#load());
      return h("button", { type: "button", disabled: !cursors, onclick }, label);
    };
    const controls = [
      quiet(`Page ${before.length}`),
      step("Previous", before.length > 1 ? before.slice(0, -1) : null),
      step("Next", next ? [...before, next] : null),
    ];
    show(this.element, (next || before.length > 1) && controls);
  }
}
