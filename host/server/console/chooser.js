// The fields that name a module and one of its functions or jobs.

import { get } from "./api.js";
import { h } from "./dom.js";
import { field, nameInput, options, select } from "./forms.js";

/** @import { Page } from "./page.js" */
/** @import { Module } from "./shapes.js" */

/**
 * Lists to choose from, or boxes to type in if the token may not list modules.
 * Null if no module has anything of this kind.
 * @param {Page} page @param {"functions" | "jobs"} kind
 */
export async function chooser(page, kind) {
  const [wantedModule, wantedName] = [page.query.get("module"), page.query.get("function")];
  /** @type {(HTMLInputElement | HTMLSelectElement)[]} */
  let [module, name] = [nameInput({ value: wantedModule }), nameInput({ value: wantedName })];
  if (page.may("read")) {
    /** @type {{modules: Module[]}} */
    const { modules } = await get(`${page.api}/modules`, { signal: page.signal });
    const offers = new Map(
      modules.filter((it) => it[kind].length).map((it) => [it.name, it[kind]]),
    );
    if (offers.size === 0) return null;
    module = select([...offers.keys()], wantedModule);
    name = select(offers.get(module.value) ?? [], wantedName);
    module.onchange = () => name.replaceChildren(...options(offers.get(module.value) ?? []));
  }
  const fields = [field("Module", module), field(kind === "jobs" ? "Job" : "Function", name)];
  return { module, name, element: h("div", { class: "row" }, fields) };
}
