// Shows stored bytes, or a function's result, as an image, JSON, text or hex.

import { h, show } from "./dom.js";
import { bytes, faultInJson, indent } from "./format.js";
import { empty } from "./parts.js";

/** @import { Child } from "./dom.js" */

/** The most of a value that is fetched to be looked at. */
export const PREVIEW_BYTES = 8 << 20;
const TEXT_BYTES = 256 << 10;
const HEX_BYTES = 4 << 10;

/** How each kind of image starts, with its bytes read as Latin-1. @type {[RegExp, string][]} */
const IMAGES = [
  [/^\x89PNG\r\n/, "image/png"],
  [/^\xff\xd8\xff/, "image/jpeg"],
  [/^GIF8[79]a/, "image/gif"],
  [/^RIFF.{4}WEBP/s, "image/webp"],
  [/^.{4}ftypavif/s, "image/avif"],
  [/^BM.{4}\0{4}/s, "image/bmp"],
  [/^(\xef\xbb\xbf)?\s*(<[?!].*)?<svg[\s>]/s, "image/svg+xml"],
];

/** The bytes as text, or null if they are not text. @param {Uint8Array} data */
export function textOf(data, isWhole = true) {
  try {
    const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
    const text = decoder.decode(data, { stream: !isWhole });
    // oxlint-disable-next-line no-control-regex -- it is control characters that it looks for
    return /[\0-\x08\x0e-\x1a]/.test(text) ? null : text;
  } catch {
    return null;
  }
}

/** @param {Uint8Array} data */
function hexOf(data) {
  const lines = [];
  for (let at = 0; at < data.length; at += 16) {
    const row = [...data.subarray(at, at + 16)];
    const digits = row.map((byte) => byte.toString(16).padStart(2, "0")).join(" ");
    const letters = String.fromCharCode(...row).replace(/[^ -~]/g, ".");
    lines.push(`${at.toString(16).padStart(4, "0")}  ${digits.padEnd(47)}  ${letters}`);
  }
  return lines.join("\n");
}

/**
 * An image runs no script, but its address can be opened as a page. A `blob:` URL would then have
 * the console's origin, and an SVG's script could read the token. A `data:` URL has no origin.
 * @param {Uint8Array} data @param {string} type
 */
function image(data, type) {
  const pieces = [];
  for (let at = 0; at < data.length; at += 8_192) {
    pieces.push(String.fromCharCode(...data.subarray(at, at + 8_192)));
  }
  const caption = h("figcaption", { class: "quiet" });
  const picture = h("img", {
    src: `data:${type};base64,${btoa(pieces.join(""))}`,
    alt: "The value",
  });
  picture.onload = () =>
    show(caption, `${type}, ${picture.naturalWidth} × ${picture.naturalHeight}`);
  picture.onerror = () => show(caption, `This starts like ${type}, but it does not decode.`);
  return h("figure", {}, picture, caption);
}

/** @param {Uint8Array} data The value, or its start. @param {number} size That of all of it. */
export function preview(data, size = data.length) {
  if (size === 0) return empty("The value is empty.");
  const start = String.fromCharCode(...data.subarray(0, 1_024));
  const type = IMAGES.find(([pattern]) => pattern.test(start))?.[1];
  const text = textOf(data.subarray(0, TEXT_BYTES), size <= TEXT_BYTES);
  const block = (/** @type {string} */ content, /** @type {number} */ most, kind = "") => [
    h("pre", { class: kind, tabindex: 0 }, content),
    size > most && h("p", { class: "quiet" }, `The first ${bytes(most)} of ${bytes(size)}.`),
  ];

  /** The fittest first. @type {Map<string, () => Child>} */
  const ways = new Map();
  if (type && data.length === size) ways.set("Image", () => image(data, type));
  if (text !== null && !faultInJson(text)) ways.set("JSON", () => block(indent(text), TEXT_BYTES));
  if (text !== null) ways.set("Text", () => block(text, TEXT_BYTES));
  ways.set("Hex", () => block(hexOf(data.subarray(0, HEX_BYTES)), HEX_BYTES, "hex"));

  const switches = h("div", { class: "switches", role: "group", "aria-label": "Show as" });
  const body = h("div");
  const choose = (/** @type {string} */ chosen) => {
    const buttons = [...ways.keys()].map((name) => {
      const pressed = String(name === chosen);
      return h("button", { "aria-pressed": pressed, onclick: () => choose(name) }, name);
    });
    show(switches, buttons);
    body.replaceChildren(h("div", {}, ways.get(chosen)?.()));
  };
  choose([...ways.keys()][0]);
  return h("div", { class: "preview" }, switches, body);
}
