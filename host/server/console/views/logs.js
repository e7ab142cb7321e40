// What a space's guests log, as it comes.

import { get } from "../api.js";
import { h } from "../dom.js";
import { plural } from "../format.js";
import { input, select } from "../forms.js";
import { button, card, logLine } from "../parts.js";

/** @import { Page } from "../page.js" */
/** @import { GuestLine } from "../shapes.js" */

const KEPT_LINES = 1_000;
const WAIT_S = 20;
const LEVELS = ["debug", "info", "warn", "error"];

/** @param {Page} page */
export function logs(page) {
  const log = h("div", { class: "log tall", role: "log", "aria-label": "Lines", tabindex: 0 });
  const filter = input({ type: "search", placeholder: "Filter", "aria-label": "Filter" });
  const least = select(LEVELS);
  least.ariaLabel = "Lowest level";
  let [cursor, isPaused] = ["", false];

  const sift = (/** @type {Element} */ line) => {
    const isLoud = LEVELS.indexOf(line.getAttribute("data-level") ?? "") >= least.selectedIndex;
    const matches = line.textContent?.toLowerCase().includes(filter.value.toLowerCase());
    line.toggleAttribute("hidden", !(isLoud && matches));
    return line;
  };
  filter.oninput = least.onchange = () => [...log.children].forEach(sift);
  const pause = button("Pause", () => {
    isPaused = !isPaused;
    pause.textContent = isPaused ? "Follow" : "Pause";
  });

  page.poll(250, async () => {
    if (isPaused) return;
    const query = { cursor, wait: WAIT_S, limit: KEPT_LINES };
    /** @type {{lines: GuestLine[], cursor: string, dropped: number}} */
    const reply = await get(`${page.api}/logs`, { query, signal: page.signal });
    // The cursor stays, so these lines come again after the pause.
    if (isPaused) return;
    cursor = reply.cursor;
    const isAtEnd = log.scrollHeight - log.scrollTop - log.clientHeight < 24;
    if (reply.dropped > 0) {
      const message = `${plural(reply.dropped, "line")} could not be kept`;
      const at_ms = reply.lines[0]?.at_ms ?? Date.now();
      log.append(sift(logLine({ at_ms, level: "warn", message }, "atoll")));
    }
    log.append(...reply.lines.map((it) => sift(logLine(it, `${it.module}/${it.function}`))));
    for (const old of [...log.children].slice(0, -KEPT_LINES)) old.remove();
    if (isAtEnd) log.scrollTop = log.scrollHeight;
  });
  return card("Logs", [filter, least, pause], log);
}
