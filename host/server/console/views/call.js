// Calls a function, and shows what it returned.

import { Refusal, send } from "../api.js";
import { chooser } from "../chooser.js";
import { h } from "../dom.js";
import { duration } from "../format.js";
import { field, form, select } from "../forms.js";
import { badge, card, empty, quiet } from "../parts.js";
import { preview, PREVIEW_BYTES } from "../preview.js";

/** @import { Page } from "../page.js" */

/** @param {string} path @param {string} type @param {string} body */
async function outcomeOf(path, type, body) {
  const start = performance.now();
  const took = () => quiet(duration(performance.now() - start));
  try {
    const response = await send("POST", path, { headers: { "content-type": type }, body });
    const data = new Uint8Array(await response.arrayBuffer());
    const verdict = [took(), badge(String(response.status), "good")];
    return card("Result", verdict, preview(data.subarray(0, PREVIEW_BYTES), data.length));
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const verdict = [took(), badge(`${error.status} ${error.code}`, "bad")];
    return card("Result", verdict, h("pre", { tabindex: 0 }, error.message));
  }
}

/** @param {Page} page */
export async function call(page) {
  const choice = await chooser(page, "functions");
  if (!choice) return card("Call", null, empty("No module of this space has a function."));
  const argument = h("textarea", { rows: 8, spellcheck: "false" }, "{}");
  const format = select(["JSON", "Text"]);
  const result = h("div", { class: "detail", "aria-live": "polite" });
  const say = (/** @type {string} */ words) =>
    result.replaceChildren(card("Result", null, empty(words)));
  const run = async () => {
    const [module, name] = [choice.module.value, choice.name.value];
    const type = format.value === "JSON" ? "application/json" : "text/plain";
    page.remember({ module, function: name });
    say("No reply has come.");
    result.replaceChildren(
      await outcomeOf(`${page.api}/call/${module}/${name}`, type, argument.value),
    );
  };
  say("Each call is one transaction.");
  choice.element.append(field("Send as", format));
  const fields = [choice.element, field("Argument", argument)];
  const caller = form("Call", fields, run, { beside: quiet("Ctrl+Enter") });
  return h("div", { class: "pair" }, card("Call", null, caller), result);
}
