// Numbers, times and JSON as people read them.

const SHORT = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

/** @param {number} value */
export const count = (value) => (value < 100 ? SHORT : WHOLE).format(value);

/** @param {number} value @param {string} noun */
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @param {number} value */
export function bytes(value) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(value, 1)) / 10), units.length - 1);
  return `${count(value / 1024 ** power)} ${units[power]}`;
}

/** @param {number} ms */
export function duration(ms) {
  /** @type {[number, string][]} */
  const units = [
    [86_400_000, "d"],
    [3_600_000, "h"],
    [60_000, "min"],
    [1_000, "s"],
    [1, "ms"],
  ];
  const [size, unit] = units.find(([size]) => ms >= size) ?? [0.001, "µs"];
  return `${count(ms / size)} ${unit}`;
}

/** The local time of day. @param {number} ms */
export const clock = (ms) => new Date(ms).toLocaleTimeString("en-GB");

/** The local date and time. Swedish writes them as ISO 8601 does. @param {number} ms */
export const moment = (ms) => new Date(ms).toLocaleString("sv");

/**
 * Indents JSON by its tokens, since parsing it would round long numbers and reorder keys.
 * @param {string} json
 */
export function indent(json) {
  let depth = 0;
  const line = () => `\n${"  ".repeat(Math.min(depth, 32))}`;
  return json.replace(/"(?:[^"\\]|\\.)*"|\{\s*\}|\[\s*\]|[{}[\],:]|\s+/g, (token) => {
    if (token === "{" || token === "[") return (depth++, token + line());
    if (token === "}" || token === "]") return (depth--, line() + token);
    if (token === ",") return token + line();
    return token === ":" ? ": " : token.trim();
  });
}

/** Why this is not JSON, or null if it is. @param {string} text */
export function faultInJson(text) {
  try {
    JSON.parse(text);
    return null;
  } catch (error) {
    return messageOf(error);
  }
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));
