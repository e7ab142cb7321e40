// A space's modules: upload, what each exports, its history and rollback.

import { get, send, submit } from "../api.js";
import { h, show } from "../dom.js";
import { bytes, moment } from "../format.js";
import { ask, field, guarded, input, nameInput } from "../forms.js";
import { badge, button, card, code, empty, facts, pick, quiet, table } from "../parts.js";

/** @import { Page } from "../page.js" */
/** @import { Module } from "../shapes.js" */

/** @param {Module} module */
const deployed = (module) => (module.deployed_at_ms ? moment(module.deployed_at_ms) : "–");

/** @param {Page} page @param {(name: string) => Promise<void>} then */
function upload(page, then) {
  const name = nameInput();
  const file = input({ type: "file", accept: ".wasm", required: true });
  file.onchange = () => (name.value ||= file.files?.[0]?.name.replace(/\.wasm$/, "") ?? "");
  ask("Upload a module", "Deploy", [field("File", file), field("Name", name)], async () => {
    await send("PUT", `${page.api}/modules/${name.value}`, { body: file.files?.[0] });
    await then(name.value);
  });
}

/**
 * @param {Page} page
 * @param {Module[]} history Newest first. @param {() => Promise<void>} reload
 */
function describe(page, history, reload) {
  const [running] = history;
  const path = `${page.api}/modules/${running.name}`;
  const exported = (/** @type {string} */ tab, /** @type {string[]} */ names) => {
    const items = names.map((name) => {
      const href = page.link(tab, { module: running.name, function: name });
      return page.may("call") ? h("a", { href }, code(name)) : code(name);
    });
    return names.length ? h("span", { class: "chips" }, items) : "none";
  };
  const rollback = (/** @type {Module} */ { name, version }) => {
    const words = h("p", {}, `New calls of ${name} will run the code of version ${version}.`);
    const task = () => submit("POST", `${path}/rollback`, { version }).then(reload);
    return page.may("own") && button("Roll back", () => ask("Roll back", "Roll back", words, task));
  };
  const versions = table(history, null, [
    ["Version", (it) => [it.version, it.restores && quiet(` restores ${it.restores}`)]],
    ["Deployed", deployed],
    ["SHA-256", (it) => h("code", { title: it.sha256 }, it.sha256.slice(0, 12))],
    ["Size", (it) => bytes(it.size), "number"],
    ["", (it) => (it === running ? badge("running", "good") : rollback(it)), "actions"],
  ]);
  const remove = () => send("DELETE", path).then(reload);
  return card(
    `Module ${running.name}`,
    page.may("own") && guarded("Delete", `The module ${running.name} will be deleted.`, remove),
    facts([["Functions", exported("call", running.functions)]]),
    facts([["Jobs", exported("jobs", running.jobs)]]),
    running.http && facts([["Serves HTTP at", code(`${page.api}/http/${running.name}/`)]]),
    versions,
  );
}

/** @param {Page} page */
export function modules(page) {
  const [list, detail] = [h("div", { class: "long" }), h("div", { class: "detail" })];
  const { signal } = page;
  let loads = 0;
  const load = async () => {
    const turn = ++loads;
    /** @type {{modules: Module[]}} */
    const { modules } = await get(`${page.api}/modules`, { signal });
    const picked = modules.find((it) => it.name === page.query.get("module")) ?? modules.at(0);
    const history = picked && (await get(`${page.api}/modules/${picked.name}/history`, { signal }));
    if (turn !== loads) return;
    const rows = table(modules, "No module is deployed.", [
      ["Module", (it) => pick(it.name, it === picked, () => open(it.name)), "wide"],
      ["Version", (it) => it.version],
      ["Deployed", deployed],
      ["Size", (it) => bytes(it.size), "number"],
    ]);
    show(list, rows);
    const none = card("Module", null, empty("Its functions and history are shown here."));
    show(detail, history ? describe(page, history.modules, () => page.attempt(load)) : none);
  };
  const open = (/** @type {string} */ module) => (page.remember({ module }), page.attempt(load));
  page.poll(5_000, load);
  const tools = page.may("own") && button("Upload", () => upload(page, open), "primary");
  return h("div", { class: "pair" }, card("Modules", tools, list), detail);
}
