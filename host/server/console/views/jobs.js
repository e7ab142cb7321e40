// A space's jobs: start one, follow its progress and log, cancel it.

import { get, send } from "../api.js";
import { chooser } from "../chooser.js";
import { h, show } from "../dom.js";
import { bytes, count, duration, faultInJson, moment } from "../format.js";
import { ask, field, guarded, input } from "../forms.js";
import { badge, button, card, code, empty, facts, logLine, Pager, pick, table } from "../parts.js";

/** @import { Page } from "../page.js" */
/** @import { Job, WorkerLine } from "../shapes.js" */

const TONES = /** @type {const} */ ({
  running: "busy",
  done: "good",
  failed: "bad",
  cancelled: "plain",
});
const RESULT_CHARACTERS = 100_000;
/** The listing starts with the oldest. The view goes this far at most to find the newest. */
const SKIPPED_PAGES = 20;

/** @param {Job} job */
function progress({ state, progress: { done, total } }) {
  if (state !== "running") return badge(state, TONES[state]);
  const words = total ? `${count(Number(done))} of ${count(Number(total))}` : "running";
  const value = total ? Number(done) / Number(total) || 0 : null;
  return h("div", { class: "gauge" }, words, h("progress", { value, "aria-label": "Progress" }));
}

/** @param {Page} page @param {(id: string) => Promise<void>} then */
async function start(page, then) {
  const choice = await chooser(page, "jobs");
  if (!choice) throw new Error("no module of this space has a job");
  const workers = input({ type: "number", min: 1, placeholder: "one a node" });
  const argument = h("textarea", { rows: 6, spellcheck: "false" }, "{}");
  choice.element.append(field("Workers", workers));
  ask("Start a job", "Start", [choice.element, field("Argument, as JSON", argument)], async () => {
    const args = argument.value.trim() || "null";
    const fault = faultInJson(args);
    if (fault) throw new Error(`the argument is not JSON: ${fault}`);
    const [module, name] = [choice.module.value, choice.name.value];
    const head = JSON.stringify({ module, function: name, workers: workers.valueAsNumber || null });
    // The argument goes as it was typed, so that long numbers are not rounded.
    const body = `${head.slice(0, -1)},"args":${args}}`;
    await then((await (await send("POST", `${page.api}/jobs`, { body })).json()).id);
  });
}

/**
 * @param {Page} page
 * @param {Job} job @param {WorkerLine[]} lines @param {() => Promise<void>} reload
 */
function describe(page, job, lines, reload) {
  const cancel = () => send("POST", `${page.api}/jobs/${job.id}/cancel`).then(reload);
  const mayCancel = job.state === "running" && page.may("call");
  const result = job.state === "done" ? JSON.stringify(job.result ?? null, null, 2) : "";
  const shown =
    result.length > RESULT_CHARACTERS ? `${result.slice(0, RESULT_CHARACTERS)}…` : result;
  const log = lines.map((line) => logLine(line, `worker ${line.worker}`));
  return card(
    "Job",
    mayCancel && guarded("Cancel", "The job will stop. What it has committed stays.", cancel),
    facts([
      ["Job", `${job.module}/${job.function}`],
      ["Id", code(job.id)],
      ["State", progress(job)],
    ]),
    facts([
      ["Time", duration(job.seconds * 1_000)],
      ["Workers", count(job.workers)],
      ["Conflicts", count(job.conflicts)],
      ["Restarts", count(job.restarts)],
      ["Sent between nodes", bytes(job.bytes_sent)],
    ]),
    job.error && h("p", { class: "notice bad" }, `${job.error.code}: ${job.error.message}`),
    shown && h("pre", { tabindex: 0 }, shown),
    log.length > 0 && h("div", { class: "log", tabindex: 0 }, log),
  );
}

/** @param {Page} page */
export async function jobs(page) {
  const [list, detail] = [h("div", { class: "long" }), h("div", { class: "detail" })];
  const { signal } = page;
  const pager = new Pager(() => page.attempt(loadList));
  /** @returns {Promise<{jobs: Job[], cursor: string | null}>} */
  const fetchPage = () => get(`${page.api}/jobs`, { query: { cursor: pager.cursor }, signal });
  /** The job on show, if it has ended and so needs no more asking. */
  let ended = "";

  const loadList = async () => {
    if (!page.may("read"))
      return show(list, empty("This token may start jobs, but not list them."));
    const asked = pager.cursor;
    const { jobs, cursor } = await fetchPage();
    if (asked !== pager.cursor) return;
    const name = (/** @type {Job} */ job) =>
      pick(`${job.module}/${job.function}`, job.id === page.query.get("id"), () => open(job.id));
    const rows = table(jobs.toReversed(), "No job has run of late.", [
      ["Job", name, "wide"],
      ["State", progress],
      ["Started", (it) => moment(it.started_at_ms)],
      ["Time", (it) => duration(it.seconds * 1_000), "number"],
    ]);
    show(list, rows);
    pager.offer(cursor);
  };
  const loadJob = async () => {
    const id = page.query.get("id");
    if (!id) return show(detail, card("Job", null, empty("Pick or start a job to follow it.")));
    if (id === ended) return;
    const path = `${page.api}/jobs/${encodeURIComponent(id)}`;
    /** @type {Job} */
    const job = await get(path, { signal, isExact: true });
    const lines = page.may("read") ? (await get(`${path}/logs`, { signal })).lines : [];
    if (id !== page.query.get("id") || id === ended) return;
    ended = job.state === "running" ? "" : id;
    show(detail, describe(page, job, lines, reload));
  };
  const load = async () => void (await Promise.all([loadList(), loadJob()]));
  const reload = () => page.attempt(load);
  const open = (/** @type {string} */ id) => (page.remember({ id }), reload());

  while (page.may("read") && pager.cursors.length < SKIPPED_PAGES) {
    const { cursor } = await fetchPage();
    if (!cursor) break;
    pager.cursors.push(cursor);
  }
  page.poll(1_000, load);
  const begin = () => page.attempt(() => start(page, open));
  if (page.may("call") && page.query.get("function") && !page.query.get("id")) begin();
  const tools = page.may("call") && button("Start a job", begin, "primary");
  return h("div", { class: "pair" }, card("Jobs", tools, list, pager.element), detail);
}
