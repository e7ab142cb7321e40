// The ring: an arc for each node that is up, a dot for each region that it holds, and an arrow for
// each pair of nodes between which regions are being copied. Nodes with no arc stand below.

import { h, svg } from "./dom.js";
import { bytes, count, plural } from "./format.js";
import { badge, card, gauge, quiet, table } from "./parts.js";

/** @import { Cluster, Member } from "./shapes.js" */
/** @typedef {ReturnType<typeof regionsOf>} Regions */

const [RADIUS, DOT_RADII, ARROW_RADIUS] = [108, [89, 80], 70];
const DOT_PITCH = 9;
const HUES = 8;

/** Every region, with the name of its space. @param {Cluster} cluster */
export function regionsOf({ lanes }) {
  const spaces = lanes.flatMap((lane) => lane.spaces);
  return spaces.flatMap(({ name, regions }) => regions.map((it) => ({ ...it, space: name })));
}

/** A node keeps its colour whoever comes or goes. @param {string} id */
const hueOf = (id) => `hue${(Number(id) - 1) % HUES}`;

/** @param {Member} node */
const isSilent = (node) => node.state === "up" && !node.responsive;

/** @param {Member} node */
const stateOf = (node) => (isSilent(node) ? "silent" : node.state);

/** A node's id with its colour. @param {string} id */
export const chip = (id) => h("span", { class: "chip" }, h("i", { class: `dot ${hueOf(id)}` }), id);

/** Where an arc such as `01*` starts, in turns. @param {string} arc */
const startOf = (arc) => [...arc].reduce((sum, bit, at) => sum + +(bit === "1") / 2 ** (at + 1), 0);

/** @param {number} turn Clockwise from the top. @param {number} radius */
function polar(turn, radius) {
  return [radius * Math.sin(2 * Math.PI * turn), -radius * Math.cos(2 * Math.PI * turn)];
}

/**
 * The dots along an arc. If not all fit, those that do stand for the rest in proportion.
 * @param {Member} node @param {number} start @param {Regions} regions
 */
function dots({ id, share }, start, regions) {
  const kinds = [
    ...regions.filter((it) => it.holders[0] === id).map(() => "primary"),
    ...regions.filter((it) => it.holders.indexOf(id) > 0).map(() => "copy"),
    ...regions.filter((it) => it.incoming.includes(id)).map(() => "incoming"),
  ];
  const pitch = DOT_PITCH / (2 * Math.PI * DOT_RADII[1]);
  const room = Math.max(Math.floor(share / pitch) - 1, 0);
  const rows = kinds.length > room ? 2 : 1;
  const shown = Math.min(kinds.length, rows * room);
  const first = start + share / 2 - (pitch * (Math.ceil(shown / rows) - 1)) / 2;
  return Array.from({ length: shown }, (_, at) => {
    const [cx, cy] = polar(first + pitch * Math.floor(at / rows), DOT_RADII[at % rows]);
    return svg("circle", { class: kinds[Math.floor((at * kinds.length) / shown)], cx, cy, r: 2.6 });
  });
}

/** @param {Member} node @param {string} arc @param {Regions} regions */
function arcOf(node, arc, regions) {
  const start = startOf(arc);
  const gap = Math.min(0.004, node.share / 8);
  const [from, middle, to] = [gap, node.share / 2, node.share - gap].map((it) => start + it);
  const bend = (/** @type {number} */ turn) => `A${RADIUS},${RADIUS} 0 0 1 ${polar(turn, RADIUS)}`;
  const [x, y] = polar(middle, RADIUS + 23);
  return svg(
    "g",
    { class: `${hueOf(node.id)} ${stateOf(node)}` },
    svg("title", {}, `Node ${node.id} is ${stateOf(node)} and has the arc ${arc}`),
    svg("path", { class: "arc", d: `M${polar(from, RADIUS)}${bend(middle)}${bend(to)}` }),
    node.share >= 1 / 32 && svg("text", { class: "name", x, y }, node.id),
    dots(node, start, regions),
  );
}

/** @param {Cluster} cluster @param {Regions} regions */
function drawing({ nodes }, regions) {
  const outside = nodes.filter((node) => !node.arc);
  const pitch = Math.min(56, 280 / outside.length);
  const placeOf = (/** @type {Member} */ node) =>
    node.arc
      ? polar(startOf(node.arc) + node.share / 2, ARROW_RADIUS)
      : [pitch * (outside.indexOf(node) - (outside.length - 1) / 2), 150];
  const places = new Map(nodes.map((node) => [node.id, placeOf(node)]));

  // A region is copied from the last of its holders that answers.
  const answering = new Set(nodes.filter((node) => node.responsive).map((node) => node.id));
  const pairs = regions.flatMap(({ holders, incoming }) =>
    incoming.map((to) => `${holders.findLast((id) => answering.has(id))} ${to}`),
  );
  const arrows = [...new Set(pairs)].map((pair) => {
    const [from, to] = pair.split(" ").map((id) => places.get(id));
    if (!from || !to) return null;
    const angle = (Math.atan2(to[1], to[0]) * 180) / Math.PI;
    return svg(
      "g",
      { class: `move ${hueOf(pair.split(" ")[1])}` },
      svg("path", { class: "flow", d: `M${from}Q0,0 ${to}` }),
      svg("path", { d: "M3,0L-7,-5V5Z", transform: `translate(${to}) rotate(${angle})` }),
    );
  });
  const bystanders = outside.map((node) => {
    const [x, y] = placeOf(node);
    return svg(
      "g",
      { class: `${hueOf(node.id)} ${node.state}` },
      svg("circle", { class: "outside", cx: x, cy: y + 12, r: 11 }),
      svg("text", { class: "name", x, y: y + 12 }, node.id),
      svg("text", { x, y: y + 34 }, node.state),
    );
  });

  const up = nodes.filter((node) => stateOf(node) === "up").length;
  const viewBox = `-145 -145 290 ${outside.length ? 340 : 290}`;
  return svg(
    "svg",
    { class: "ring", viewBox, role: "img", "aria-label": "The ring" },
    svg(
      "g",
      {},
      nodes.map((node) => node.arc && arcOf(node, node.arc, regions)),
    ),
    svg("g", {}, bystanders),
    svg("g", {}, arrows),
    arrows.length === 0 && [
      svg("text", { class: "tally", y: -8 }, `${up} of ${nodes.length}`),
      svg("text", { y: 16 }, "nodes up"),
    ],
  );
}

/** The ring beside a table of its nodes. @param {Cluster} cluster */
export function ringCard(cluster) {
  const regions = regionsOf(cluster);
  const tones = /** @type {const} */ ({
    up: "good",
    joining: "busy",
    leaving: "warn",
    silent: "bad",
    down: "bad",
  });
  const held = (/** @type {Member} */ { id }) => {
    const incoming = regions.filter((it) => it.incoming.includes(id)).length;
    const holding = regions.filter((it) => it.holders.includes(id)).length;
    return [incoming > 0 && badge(`+${count(incoming)}`, "busy"), ` ${count(holding)}`];
  };
  const role = (/** @type {Member} */ { id }) => id === cluster.coordinator && badge("coordinator");
  const nodes = table(cluster.nodes, "No nodes are known.", [
    ["Node", (it) => [chip(it.id), " ", quiet(it.url.replace(/^\w+:\/\//, ""))]],
    ["State", (it) => [badge(stateOf(it), tones[stateOf(it)]), " ", role(it)]],
    ["Share", (it) => `${count(it.share * 100)}%`, "number"],
    ["Regions", held, "number"],
    ["Load/s", (it) => count(it.load), "number"],
    ["Holds", (it) => bytes(it.bytes), "number"],
    ["Moved in", (it) => bytes(it.moved_in), "number"],
    ["Moved out", (it) => bytes(it.moved_out), "number"],
    ["Memory", (it) => (it.memory_limit ? gauge(it.memory_used, it.memory_limit, bytes) : "–")],
  ]);
  const key = ["primary", "copy", "incoming"].map((kind) =>
    h("li", {}, h("i", { class: `dot ${kind}` }), kind),
  );
  const legend = h(
    "ul",
    { class: "legend" },
    h("li", {}, `${plural(regions.length, "region")}:`),
    key,
  );
  return card("Ring", legend, h("div", { class: "beside" }, drawing(cluster, regions), nodes));
}

/** What is wrong or under way. @param {Cluster} cluster */
export function problems(cluster) {
  const items = cluster.problems.map((problem) => h("li", {}, problem));
  return items.length > 0 && h("ul", { class: "notice warn", "aria-label": "Problems" }, items);
}
