// A plot of rates over time, with a legend that reads out the values under the pointer.

import { h, show, svg } from "./dom.js";
import { clock, count } from "./format.js";

/** @import { Rates } from "./rates.js" */
/** @typedef {{atMs: number, rates: Rates}} Point */
/** @typedef {[name: string, hue: string, read: (rates: Rates) => number | null]} Series */

const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [150, 40, 12, 8, 22];
/** The time axis grows with what there is to show: its span, and the step of its marks. */
const SPANS_S = [
  [60, 15],
  [120, 30],
  [300, 60],
];
/** A line breaks where samples are further apart. */
const GAP_MS = 5_000;
const MARK = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** Round values from zero to at least `most`. @param {number} most */
export function marks(most) {
  const least = (most || 1) / 4;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * ([1, 2, 5].find((digit) => digit * power >= least) ?? 10);
  return Array.from({ length: Math.ceil((most || 1) / step) + 1 }, (_, at) => at * step);
}

export class Plot {
  #canvas = svg("svg", { height: HEIGHT, role: "img" });
  #legend = h("ul", { class: "legend" });
  /** @type {Point[]} */
  #points = [];
  /** @type {number | null} */
  #pointerX = null;
  #series;

  /** @param {string} title @param {string} unit @param {Series[]} series */
  constructor(title, unit, series) {
    this.#series = series;
    const head = h("header", {}, h("h2", {}, title), h("span", { class: "quiet" }, unit));
    const attributes = { class: "card plot", "aria-label": title };
    this.element = h("section", attributes, head, this.#canvas, this.#legend);
    this.#canvas.ariaLabel = `${title} over time, ${unit}`;
    this.#canvas.onpointermove = this.#canvas.onpointerleave = (event) => {
      const x = event.clientX - this.#canvas.getBoundingClientRect().left;
      this.#pointerX = event.type === "pointermove" ? x : null;
      this.draw(this.#points);
    };
    new ResizeObserver(() => this.draw(this.#points)).observe(this.element);
  }

  /** @param {Point[]} points Oldest first, over five minutes at most. */
  draw(points) {
    this.#points = points;
    const right = this.#canvas.clientWidth - RIGHT;
    if (right <= LEFT) return;
    const [firstMs, endMs] = [points[0]?.atMs ?? 0, points.at(-1)?.atMs ?? 0];
    const [span, step] = SPANS_S.find(([span]) => endMs - firstMs <= span * 1_000) ?? SPANS_S[2];
    const values = points.flatMap(({ rates }) =>
      this.#series.map(([, , read]) => read(rates) ?? 0),
    );
    const levels = marks(Math.max(0, ...values));
    const floor = HEIGHT - BOTTOM;
    const x = (/** @type {number} */ ms) => right - ((right - LEFT) * (endMs - ms)) / 1_000 / span;
    const y = (/** @type {number} */ value) =>
      floor - ((floor - TOP) * value) / Math.max(...levels);

    const grid = levels.flatMap((level) => [
      svg("line", { class: "grid", x1: LEFT, x2: right, y1: y(level), y2: y(level) }),
      svg("text", { x: LEFT - 7, y: y(level) + 4, "text-anchor": "end" }, MARK.format(level)),
    ]);
    const times = Array.from({ length: span / step + 1 }, (_, at) => {
      const ago = step < 60 ? `−${at * step} s` : `−${at} min`;
      const place = { x: x(endMs - at * step * 1_000), y: HEIGHT - 4, "text-anchor": "middle" };
      return svg("text", place, at ? ago : "now");
    });
    const lines = this.#series.map(([, hue, read], at) => {
      const runs = runsOf(points, read).map((run) => run.map(([ms, value]) => [x(ms), y(value)]));
      const areas = runs.map((run) => `M${run[0][0]},${floor}L${run.join(" ")}V${floor}`);
      return svg(
        "g",
        { class: hue },
        at === 0 && svg("path", { class: "area", d: areas.join("") }),
        svg("path", { class: "trace", d: runs.map((run) => `M${run.join(" ")}h0`).join("") }),
      );
    });

    const pointerX = this.#pointerX;
    const aimed =
      pointerX === null ? undefined : points.find(({ atMs }) => x(atMs) >= pointerX - 2);
    const hair = aimed && svg("path", { class: "hair", d: `M${x(aimed.atMs)},${TOP}V${floor}` });
    show(this.#canvas, grid, times, lines.reverse(), hair);
    const rates = (aimed ?? points.at(-1))?.rates;
    const entries = this.#series.map(([name, hue, read]) => {
      const value = rates ? read(rates) : null;
      const figure = h("b", {}, value === null ? "–" : count(value));
      return h("li", {}, h("i", { class: `dot ${hue}` }), `${name} `, figure);
    });
    show(this.#legend, entries, aimed && h("li", { class: "when" }, clock(aimed.atMs)));
  }
}

/**
 * The unbroken stretches of a series, as times with values.
 * @param {Point[]} points @param {Series[2]} read
 */
function runsOf(points, read) {
  /** @type {[number, number][][]} */
  const runs = [];
  let lastMs = -Infinity;
  for (const { atMs, rates } of points) {
    const value = read(rates);
    if (value !== null && atMs - lastMs > GAP_MS) runs.push([]);
    if (value !== null) runs[runs.length - 1].push([atMs, value]);
    lastMs = value === null ? -Infinity : atMs;
  }
  return runs;
}
