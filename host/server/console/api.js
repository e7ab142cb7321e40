// Talks to the node that served the page, with the token of this tab.

/** @import { Fault } from "./shapes.js" */
/**
 * @typedef {object} Options
 * @property {Record<string, string | number | null>} [query] Empty values are left out.
 * @property {Record<string, string>} [headers]
 * @property {BodyInit} [body]
 * @property {AbortSignal} [signal]
 */

const STORED_AS = "atoll-token";

export const token = {
  get: () => sessionStorage.getItem(STORED_AS),
  set: (/** @type {string} */ value) => sessionStorage.setItem(STORED_AS, value),
  forget: () => sessionStorage.removeItem(STORED_AS),
};

/** An error reply. */
export class Refusal extends Error {
  /** @param {number} status @param {Fault} fault */
  constructor(status, { code, message }) {
    super(message);
    this.status = status;
    this.code = code;
  }
}

/** `?a=1&b=2`, or nothing. @param {Options["query"]} query */
export function queryOf(query = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== "");
  const text = String(new URLSearchParams(given.map(([name, value]) => [name, String(value)])));
  return text && `?${text}`;
}

/**
 * Sends a request, and throws unless it succeeds. A 401 also fires `unauthorized` at the window.
 * @param {string} method
 * @param {string} path Percent-encoded.
 * @param {Options} options
 */
export async function send(method, path, { query, headers, body, signal } = {}) {
  // The browser would resolve these, however they are encoded, and so ask for something else.
  if (/\/(\.|%2e){1,2}(\/|$)/i.test(path)) {
    throw new Error('a browser cannot ask for the names "." and ".."; use the atoll command');
  }
  headers = { ...headers, authorization: `Bearer ${token.get()}` };
  const asking = fetch(path + queryOf(query), { method, headers, body, signal, cache: "no-store" });
  const response = await asking.catch(() => {
    throw new Error(`the node at ${location.host} does not answer`);
  });
  if (response.ok) return response;
  const reply = await response.json().catch(() => null);
  const fault = reply?.error ?? { code: "unknown", message: `the reply was ${response.status}` };
  if (response.status === 401) dispatchEvent(new CustomEvent("unauthorized", { detail: fault }));
  throw new Refusal(response.status, fault);
}

/**
 * Keeps the digits of a long number in a guest's JSON, in browsers that tell them.
 * @param {string} _ @param {unknown} value @param {{source?: string}} [context]
 */
function keepDigits(_, value, context) {
  const isRounded = Number.isInteger(value) && !Number.isSafeInteger(value);
  return isRounded && context?.source ? Reflect.get(JSON, "rawJSON")(context.source) : value;
}

/**
 * The JSON at a path.
 * @param {string} path
 * @param {Options & {isExact?: boolean}} [options] `isExact` is for a reply with a guest's JSON.
 * @returns {Promise<any>}
 */
export async function get(path, options) {
  const text = await (await send("GET", path, options)).text();
  return JSON.parse(text, options?.isExact ? keepDigits : undefined);
}

/**
 * Sends JSON and gives the JSON of the reply.
 * @param {"PUT" | "POST"} method @param {string} path @param {object} body
 * @returns {Promise<any>}
 */
export async function submit(method, path, body) {
  return (await send(method, path, { body: JSON.stringify(body) })).json();
}
