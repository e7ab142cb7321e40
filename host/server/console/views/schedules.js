// The calls that guests have scheduled.

import { get, send } from "../api.js";
import { h, show } from "../dom.js";
import { duration, moment } from "../format.js";
import { guarded } from "../forms.js";
import { badge, card, code, Pager, table } from "../parts.js";

/** @import { Page } from "../page.js" */
/** @import { Schedule } from "../shapes.js" */

const ARGUMENT_CHARACTERS = 200;

/** @param {Schedule} schedule */
function outline({ args, error }) {
  const json = JSON.stringify(args ?? null);
  return [
    code(json.length > ARGUMENT_CHARACTERS ? `${json.slice(0, ARGUMENT_CHARACTERS)}…` : json),
    error && h("p", { class: "fault" }, `${error.code}: ${error.message}`),
  ];
}

/** @param {Page} page */
export function schedules(page) {
  const list = h("div");
  const pager = new Pager(() => page.attempt(load));
  const remove = (/** @type {Schedule} */ { id }) =>
    guarded("Delete", ["The call ", code(id), " will not be made."], async () => {
      await send("DELETE", `${page.api}/schedules/${encodeURIComponent(id)}`);
      await page.attempt(load);
    });
  const load = async () => {
    const query = { cursor: pager.cursor };
    /** @type {{schedules: Schedule[], cursor: string | null}} */
    const listing = await get(`${page.api}/schedules`, {
      query,
      signal: page.signal,
      isExact: true,
    });
    if (query.cursor !== pager.cursor) return;
    const rows = table(listing.schedules, "No call is scheduled.", [
      ["Id", (it) => code(it.id)],
      ["Function", (it) => `${it.module}/${it.function}`],
      ["State", (it) => badge(it.state, it.state === "failed" ? "bad" : "busy")],
      ["Due", (it) => moment(it.at_ms)],
      ["Repeats", (it) => (it.every_ms ? `every ${duration(it.every_ms)}` : "no")],
      ["Argument", outline, "wide"],
      ["", (it) => page.may("write") && remove(it), "actions"],
    ]);
    show(list, rows);
    pager.offer(listing.cursor);
  };
  page.poll(2_000, load);
  return card("Schedules", null, list, pager.element);
}
