// One object: its value, and the ways to change, delete and download it.

import { Refusal, send } from "../api.js";
import { h } from "../dom.js";
import { bytes, messageOf, moment } from "../format.js";
import { ask, field, guarded, input } from "../forms.js";
import { button, card, code, empty, facts } from "../parts.js";
import { preview, PREVIEW_BYTES, textOf } from "../preview.js";

/** @import { Child } from "../dom.js" */
/** @import { Page } from "../page.js" */
/** @typedef {{key: string, key_base64?: string}} Key */

const EDITED_BYTES = 256 << 10;

/**
 * A key as the end of a path. Slashes are escaped too, or the browser would resolve `a/../b`.
 * @param {Key} key
 */
function escaped({ key, key_base64 }) {
  if (!key_base64) return encodeURIComponent(key);
  const digits = (/** @type {string} */ byte) => byte.charCodeAt(0).toString(16).padStart(2, "0");
  return [...atob(key_base64)].map((byte) => `%${digits(byte)}`).join("");
}

/** @param {string} path @param {AbortSignal} signal */
async function fetchStart(path, signal) {
  const headers = { range: `bytes=0-${PREVIEW_BYTES - 1}` };
  const response = await send("GET", path, { headers, signal }).catch((error) => {
    // No range fits an empty value.
    if (error instanceof Refusal && error.status === 416) return send("GET", path, { signal });
    throw error;
  });
  const data = new Uint8Array(await response.arrayBuffer());
  const size = Number(response.headers.get("content-range")?.split("/")[1] ?? data.length);
  const expiresAtMs = Number(response.headers.get("atoll-expires-at-ms"));
  return { data, size, expiresAtMs, tag: response.headers.get("etag") ?? "" };
}

/** @param {string} path @param {string} name */
async function download(path, name) {
  // With this type the browser saves the bytes, and never shows them as a page of this origin.
  const blob = new Blob([await (await send("GET", path)).blob()], {
    type: "application/octet-stream",
  });
  const href = URL.createObjectURL(blob);
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10_000);
}

export class Inspector {
  element = h("div", { class: "detail" });
  /** @type {Key | null} */
  #key = null;
  #page;
  #onChange;

  /** @param {Page} page @param {() => unknown} onChange Is called after each write. */
  constructor(page, onChange) {
    this.#page = page;
    this.#onChange = onChange;
    const key = page.query.get("key");
    this.open(key ? { key, key_base64: page.query.get("key_base64") ?? "" } : null);
  }

  /** @param {Key} key */
  isOn({ key, key_base64 = "" }) {
    return this.#key?.key === key && (this.#key.key_base64 ?? "") === key_base64;
  }

  /** The button that makes an object, if the token may. */
  creator() {
    const create = () => this.#edit(null, "", { "if-none-match": "*" });
    return this.#page.may("write") && button("New object", create);
  }

  /** @param {Key | null} key */
  async open(key) {
    this.#key = key;
    this.#page.remember({ key: key?.key ?? "", key_base64: key?.key_base64 ?? "" });
    const saying = (/** @type {Child} */ words) => card("Object", null, empty(words));
    const content = key
      ? await this.#describe(key).catch((error) => saying(messageOf(error)))
      : saying("Pick a key to see its value.");
    if (this.#key !== key) return;
    this.element.replaceChildren(content);
    // In a narrow window it lies below the list.
    if (key) this.element.scrollIntoView({ block: "nearest" });
  }

  /** @param {Key} key */
  #path(key) {
    return `${this.#page.api}/objects/${escaped(key)}`;
  }

  /** @param {Key} key */
  async #describe(key) {
    const [page, path] = [this.#page, this.#path(key)];
    const { data, size, expiresAtMs, tag } = await fetchStart(path, page.signal);
    const text = size <= EDITED_BYTES ? textOf(data) : null;
    // A text area would drop carriage returns.
    const editable = text?.includes("\r") ? null : text;
    const edit = () => this.#edit(key, editable, { "if-match": tag }, expiresAtMs);
    const remove = async () => {
      await send("DELETE", path);
      await Promise.all([this.open(null), this.#onChange()]);
    };
    const save = () => download(path, key.key.split("/").pop() || "object");
    const tools = [
      button("Download", () => page.attempt(save)),
      page.may("write") && button(editable === null ? "Replace" : "Edit", edit),
      page.may("write") && guarded("Delete", [code(key.key), " will be deleted."], remove),
    ];
    const about = facts([
      ["Key", code(key.key)],
      ["Size", bytes(size)],
      ["Version", tag.replaceAll('"', "")],
      ["Expires", expiresAtMs ? moment(expiresAtMs) : "never"],
    ]);
    return card("Object", tools, about, preview(data, size));
  }

  /**
   * @param {Key | null} known Null for a new object.
   * @param {string | null} text Null if the value cannot be edited, so that another must be given.
   * @param {Record<string, string>} headers A condition, so that nobody's write is lost unseen.
   */
  #edit(known, text, headers, expiresAtMs = 0) {
    const name = input({ required: true, value: known?.key, disabled: known !== null });
    const value = h("textarea", { rows: 9, spellcheck: "false", required: text === null }, text);
    const file = input({ type: "file", onchange: () => (value.disabled = !!file.files?.length) });
    const ttl = input({ type: "number", min: 1, placeholder: "never" });
    if (expiresAtMs) ttl.valueAsNumber = Math.max(Math.ceil((expiresAtMs - Date.now()) / 1_000), 1);
    const fields = [
      field("Key", name),
      field("Value", value),
      h("div", { class: "row" }, field("Or a file", file), field("Expires in seconds", ttl)),
    ];
    ask(known ? "Set the object" : "New object", "Save", fields, async () => {
      const key = known ?? { key: name.value };
      const body = file.files?.[0] ?? value.value;
      await send("PUT", this.#path(key), { query: { ttl: ttl.value }, headers, body });
      await Promise.all([this.open(key), this.#onChange()]);
    });
  }
}
