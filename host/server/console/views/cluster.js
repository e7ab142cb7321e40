// Where everything is: the ring, the regions on the move, the lanes, and each space's holders.

import { h, show } from "../dom.js";
import { bytes, count, plural } from "../format.js";
import { link } from "../page.js";
import { badge, card, code, quiet, table } from "../parts.js";
import { chip, problems, regionsOf, ringCard } from "../ring.js";

/** @import { Page } from "../page.js" */
/** @import { Cluster, Region } from "../shapes.js" */

const SHOWN_ROWS = 100;

/** @param {string[]} ids */
const chips = (ids) => h("span", { class: "chips" }, ids.map(chip));
/** @param {string} name */
const spaceLink = (name) => h("a", { href: link(`spaces/${name}`) }, name);
/** @param {Region[]} regions */
const sizeOf = (regions) => regions.reduce((sum, region) => sum + region.bytes, 0);

/** @param {Cluster} cluster */
function moves(cluster) {
  const moving = regionsOf(cluster).filter((region) => region.incoming.length > 0);
  const rows = table(moving.slice(0, SHOWN_ROWS), "No region is moving.", [
    ["Space", (it) => spaceLink(it.space)],
    ["Region", (it) => code(it.prefix)],
    ["From", (it) => chips(it.holders)],
    ["To", (it) => chips(it.incoming)],
    ["Size", (it) => bytes(it.bytes), "number"],
  ]);
  const sum = `${plural(moving.length, "region")}, ${bytes(sizeOf(moving))}`;
  return card("Moves", moving.length > 0 && quiet(sum), rows);
}

/** @param {Cluster} cluster */
function lanes({ lanes, failures }) {
  const rows = table(lanes, "A lane is made with the first space.", [
    ["Lane", (it) => it.id],
    ["Leader", (it) => (it.leader ? chip(it.leader) : badge("none", "bad"))],
    ["Voters", (it) => chips(it.voters)],
    ["Spaces", (it) => count(it.spaces.length), "number"],
    ["Lag in entries", (it) => count(it.lag), "number"],
  ]);
  return card("Lanes", quiet(`Set to survive ${plural(failures, "lost node")}`), rows);
}

/** @param {Cluster} cluster */
function placement({ lanes }) {
  const spaces = lanes.flatMap(({ id, spaces }) => spaces.map((space) => ({ ...space, lane: id })));
  spaces.sort((a, b) => sizeOf(b.regions) - sizeOf(a.regions));
  const holders = (/** @type {Region[]} */ regions) =>
    [...new Set(regions.flatMap((region) => region.holders))].sort((a, b) => +a - +b);
  const rows = table(spaces.slice(0, SHOWN_ROWS), "No lane has a space.", [
    ["Space", (it) => spaceLink(it.name)],
    ["Lane", (it) => it.lane],
    ["Holders", (it) => chips(holders(it.regions))],
    ["Regions", (it) => count(it.regions.length), "number"],
    ["Size", (it) => bytes(sizeOf(it.regions)), "number"],
  ]);
  const note = `The largest ${SHOWN_ROWS} of ${count(spaces.length)}`;
  return card("Spaces", spaces.length > SHOWN_ROWS && quiet(note), rows);
}

/** @param {Page} page */
export function cluster({ monitor, signal }) {
  const content = h("div", { class: "stack" });
  monitor.watch(signal, () => {
    const state = monitor.cluster;
    if (!state) return;
    const pair = h("div", { class: "pair short" }, lanes(state), moves(state));
    show(content, h("div", {}, problems(state)), ringCard(state), pair, placement(state));
  });
  return [h("h1", {}, "Cluster"), content];
}
