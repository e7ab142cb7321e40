// What is going on, at a glance: in the cluster for the admin, and in its own tenant for any other.

import { get } from "../api.js";
import { h, show } from "../dom.js";
import { bytes, count, duration, plural } from "../format.js";
import { link } from "../page.js";
import { card, code, gauge, table, tile } from "../parts.js";
import { problems, ringCard } from "../ring.js";
import { traffic } from "../traffic.js";
import { tenantLink, usageTiles } from "./tenants.js";

/** @import { Page } from "../page.js" */
/** @import { Rates } from "../rates.js" */
/** @import { Tenant } from "../shapes.js" */

const SHOWN_ROWS = 5;

/** @param {Rates | undefined} rates */
function rateTiles(rates) {
  if (!rates)
    return ["Requests/s", "Median latency", "Commits/s"].map((it) => tile(it, "–", "measuring"));
  const time = (/** @type {number | null} */ ms) => (ms === null ? "–" : duration(ms));
  return [
    tile("Requests/s", count(rates.requests), `${count(rates.errors)} errors/s`),
    tile("Median latency", time(rates.p50_ms), `p99 ${time(rates.p99_ms)}`),
    tile("Commits/s", count(rates.commits), `${count(rates.conflicts)} conflicts/s`),
  ];
}

/** @param {Tenant[]} tenants */
function storeTiles(tenants) {
  const sum = (/** @type {"bytes" | "objects" | "spaces"} */ use) =>
    tenants.reduce((total, tenant) => total + tenant[use], 0);
  return [
    tile("Stored", bytes(sum("bytes")), plural(sum("objects"), "object")),
    tile("Tenants", count(tenants.length), plural(sum("spaces"), "space")),
  ];
}

/** @param {Page} page */
function hotKeys(page) {
  const keys = table(page.monitor.hotKeys, "No key takes many writes.", [
    ["Space", (it) => it.space],
    [
      "Key",
      (it) => h("a", { href: link(`spaces/${it.space}/objects`, { key: it.key }) }, code(it.key)),
      "wide",
    ],
    ["Writes/s", (it) => count(it.writes_per_second), "number"],
  ]);
  return card("Hot keys", null, keys);
}

/** @param {Tenant[]} tenants */
function busiest(tenants) {
  const sorted = tenants.toSorted(
    (a, b) => b.requests_per_second - a.requests_per_second || b.bytes - a.bytes,
  );
  const rows = table(sorted.slice(0, SHOWN_ROWS), "There are no tenants yet.", [
    ["Tenant", tenantLink],
    ["Requests/s", (it) => gauge(it.requests_per_second, it.max_requests_per_second, count)],
    ["Stored", (it) => gauge(it.bytes, it.max_bytes, bytes)],
  ]);
  return card("Busiest tenants", h("a", { href: link("tenants") }, "All tenants"), rows);
}

/** @param {Page} page */
export function overview(page) {
  const { monitor, me, signal } = page;
  const [above, below] = [h("div", { class: "stack" }), h("div", { class: "pair short" })];
  /** @type {Tenant[] | null} */
  let tenants = null;
  const draw = () => {
    const { cluster, samples } = monitor;
    const stored =
      tenants && (me.tenant ? usageTiles(tenants[0]).slice(0, 2) : storeTiles(tenants));
    const tiles = h("div", { class: "tiles" }, rateTiles(samples.at(-1)?.total), stored);
    show(above, h("div", {}, cluster && problems(cluster)), tiles, cluster && ringCard(cluster));
    show(below, page.may("read") && hotKeys(page), !me.tenant && tenants && busiest(tenants));
  };
  monitor.watch(signal, draw);
  if (page.may("own")) {
    page.poll(2_000, async () => {
      if (me.tenant) tenants = [await get(`/v1/tenants/${me.tenant}`, { signal })];
      else tenants = (await get("/v1/tenants", { signal })).tenants;
      draw();
    });
  }
  return [h("h1", { class: "unseen" }, "Overview"), above, traffic(page), below];
}
