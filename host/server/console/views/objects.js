// The object browser: keys by prefix, a page at a time, beside the object that is picked.

import { get } from "../api.js";
import { h, show } from "../dom.js";
import { bytes } from "../format.js";
import { field, form, input } from "../forms.js";
import { button, card, code, Pager, pick, quiet, table } from "../parts.js";
import { Inspector } from "./object.js";

/** @import { Page } from "../page.js" */
/** @import { Listed } from "../shapes.js" */

const PAGE_ROWS = 50;

/** @param {Page} page */
export function objects(page) {
  const list = h("div", { class: "long" });
  const prefix = input({ type: "search", placeholder: "Key prefix", "aria-label": "Key prefix" });
  const pager = new Pager(() => load().then(() => list.firstElementChild?.scrollTo(0, 0)));
  const inspector = new Inspector(page, () => load());
  let loads = 0;

  const draw = (/** @type {Listed[]} */ objects) => {
    const name = (/** @type {Listed} */ object) =>
      pick(code(object.key), inspector.isOn(object), () => (inspector.open(object), draw(objects)));
    const none = prefix.value ? "No key starts with this prefix." : "There are no objects here.";
    const rows = table(objects, none, [
      ["Key", name, "wide"],
      ["Size", (it) => bytes(it.size), "number"],
      ["Version", (it) => quiet(it.version), "number"],
    ]);
    show(list, rows);
  };
  const load = () =>
    page.attempt(async () => {
      const turn = ++loads;
      const query = { prefix: prefix.value, limit: PAGE_ROWS, cursor: pager.cursor };
      const listing = await get(`${page.api}/objects`, { query, signal: page.signal });
      if (turn !== loads) return;
      draw(listing.objects);
      pager.offer(listing.cursor);
    });

  let typing = 0;
  prefix.value = page.query.get("prefix") ?? "";
  prefix.oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(() => {
      page.remember({ prefix: prefix.value });
      pager.cursors = [""];
      load();
    }, 150);
  };
  load();
  const tools = [prefix, button("Refresh", load), inspector.creator()];
  return h(
    "div",
    { class: "pair" },
    card("Objects", tools, list, pager.element),
    inspector.element,
  );
}

/** The same for a cache space, which has no listing. @param {Page} page */
export function cachedObjects(page) {
  const inspector = new Inspector(page, () => {});
  const key = input({ required: true, value: page.query.get("key") });
  const fields = [quiet("A cache space cannot list its keys."), field("Key", key)];
  const finder = form("Open", fields, () => inspector.open({ key: key.value }));
  return h(
    "div",
    { class: "pair" },
    card("Objects", inspector.creator(), finder),
    inspector.element,
  );
}
