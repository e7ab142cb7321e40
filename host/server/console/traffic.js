// The plots of what all tenants, or one, are doing.

import { h } from "./dom.js";
import { Plot } from "./plot.js";
import { IDLE } from "./rates.js";

/** @import { Page } from "./page.js" */

/** @param {Page} page @param {string} [tenant] */
export function traffic({ monitor, signal }, tenant) {
  const plots = [
    new Plot("Requests", "per second", [
      ["all", "hue0", (rates) => rates.requests],
      ["errors", "alarm", (rates) => rates.errors],
    ]),
    new Plot("Latency", "milliseconds", [
      ["median", "hue0", (rates) => rates.p50_ms],
      ["p99", "hue1", (rates) => rates.p99_ms],
    ]),
    new Plot("Transactions", "per second", [
      ["commits", "hue0", (rates) => rates.commits],
      ["calls", "hue1", (rates) => rates.calls],
      ["conflicts", "hue2", (rates) => rates.conflicts],
    ]),
    new Plot("Guest time", "% of a core", [["used", "hue0", (rates) => rates.cpu_us / 10_000]]),
  ];
  monitor.watch(signal, () => {
    const points = monitor.samples.map(({ atMs, total, tenants }) => ({
      atMs,
      rates: tenant ? (tenants.get(tenant) ?? IDLE) : total,
    }));
    for (const plot of plots) plot.draw(points);
  });
  return h(
    "div",
    { class: "plots" },
    plots.map((plot) => plot.element),
  );
}
