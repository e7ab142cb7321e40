// One space: its title, and the tabs that the token may use.

import { get } from "../api.js";
import { h } from "../dom.js";
import { link } from "../page.js";
import { badge, empty } from "../parts.js";
import { call } from "./call.js";
import { jobs } from "./jobs.js";
import { logs } from "./logs.js";
import { modules } from "./modules.js";
import { cachedObjects, objects } from "./objects.js";
import { schedules } from "./schedules.js";

/** @import { Child } from "../dom.js" */
/** @import { Need, Page } from "../page.js" */
/** @import { Space } from "../shapes.js" */
/** @typedef {[title: string, need: Need, view: (page: Page) => Child | Promise<Child>]} Tab */

/** @type {Tab[]} */
const TABS = [
  ["Objects", "read", objects],
  ["Modules", "read", modules],
  ["Call", "call", call],
  ["Jobs", "any", jobs],
  ["Schedules", "read", schedules],
  ["Logs", "read", logs],
];
/** @type {Tab[]} */
const CACHE_TABS = [["Objects", "read", cachedObjects]];

/** @param {Page} page */
export async function space(page) {
  /** @type {Space | null} */
  const found = page.may("read") ? await get(page.api, { signal: page.signal }) : null;
  const tabs = (found?.kind === "cache" ? CACHE_TABS : TABS).filter(([, need]) => page.may(need));
  const current = page.tab ? tabs.find(([title]) => title.toLowerCase() === page.tab) : tabs[0];
  const links = tabs.map((tab) => {
    const href = page.link(tab[0].toLowerCase());
    return h("a", { href, "aria-current": tab === current && "page" }, tab[0]);
  });
  const owner = h("a", { href: link(`tenants/${page.tenant}`) }, page.tenant);
  const name = h("h1", {}, owner, h("span", { class: "quiet" }, " / "), page.space);
  const view = current?.[2] ?? (() => empty("There is no such page for this token."));
  return [
    h("div", { class: "title" }, name, found && badge(found.kind)),
    h("nav", { class: "tabs", "aria-label": "Views of the space" }, links),
    h("div", { class: "stack" }, await view(page)),
  ];
}
