// Forms and dialogs. The browser never submits one, so nothing that is typed gets into a URL.

import { h, show } from "./dom.js";
import { messageOf } from "./format.js";
import { button } from "./parts.js";

/** @import { Attributes, Child } from "./dom.js" */

/** @param {string} label @param {HTMLElement} control */
export const field = (label, control) => h("label", {}, h("span", {}, label), control);

/** @param {Attributes} attributes */
export function input(attributes = {}) {
  return h("input", { autocomplete: "off", spellcheck: "false", ...attributes });
}

/** For the name of a tenant, space, module or function. @param {Attributes} attributes */
export function nameInput(attributes = {}) {
  const title = "1 to 64 letters, digits, _, - or .";
  return input({ required: true, pattern: "[\\w.\\-]{1,64}", title, ...attributes });
}

/** @param {readonly string[]} choices @param {string | null} [chosen] */
export function options(choices, chosen) {
  return choices.map((choice) => h("option", { selected: choice === chosen }, choice));
}

/** @param {readonly string[]} choices @param {string | null} [chosen] */
export const select = (choices, chosen) => h("select", {}, options(choices, chosen));

/**
 * A form that runs one task at a time, and shows its error. Ctrl+Enter submits it from a text area.
 * @param {string} verb
 * @param {Child} fields
 * @param {() => Promise<unknown>} task
 * @param {{isDangerous?: boolean, beside?: Child}} options
 */
export function form(verb, fields, task, { isDangerous, beside } = {}) {
  const fault = h("div", { role: "alert" });
  const go = h("button", { class: isDangerous ? "primary danger" : "primary" }, verb);
  const element = h("form", {}, fields, fault, h("footer", {}, beside, go));
  element.onkeydown = (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) element.requestSubmit();
  };
  element.onsubmit = async (event) => {
    event.preventDefault();
    if (go.ariaDisabled) return;
    go.ariaDisabled = "true";
    show(fault);
    await task().catch((error) => show(fault, h("p", { class: "notice bad" }, messageOf(error))));
    go.ariaDisabled = null;
  };
  return element;
}

/**
 * A form in a dialog, which stays until its task succeeds or it is dismissed.
 * @param {string} title @param {string} verb @param {Child} fields
 * @param {() => Promise<unknown>} task
 */
export function ask(title, verb, fields, task, isDangerous = false) {
  const dialog = h("dialog", { "aria-label": title, onclose: () => dialog.remove() });
  const beside = button("Close", () => dialog.close());
  const run = () => task().then(() => dialog.close());
  dialog.append(h("h2", {}, title), form(verb, fields, run, { isDangerous, beside }));
  document.querySelector("main")?.append(dialog);
  dialog.showModal();
}

/**
 * A button that asks before it does what cannot be undone.
 * @param {string} verb @param {Child} question @param {() => Promise<unknown>} task
 */
export function guarded(verb, question, task) {
  return button(verb, () => ask("Are you sure?", verb, h("p", {}, question), task, true), "danger");
}
