// What a view is given: who is looking, at what, and for how long.

import { queryOf } from "./api.js";
import { h, show } from "./dom.js";
import { messageOf } from "./format.js";

/** @import { Options } from "./api.js" */
/** @import { Monitor } from "./monitor.js" */
/** @import { Me } from "./shapes.js" */

/**
 * The roles that meet each need. The node enforces this; the console only hides what would fail.
 */
const ROLES = {
  admin: ["admin"],
  own: ["admin", "owner"],
  write: ["admin", "owner", "write"],
  read: ["admin", "owner", "write", "read"],
  call: ["admin", "owner", "write", "call"],
  any: ["admin", "owner", "write", "read", "call"],
};

/** @typedef {keyof typeof ROLES} Need */

/**
 * The address of a view.
 * @param {string} path @param {Options["query"]} [query]
 */
export const link = (path, query) => `#/${path}${queryOf(query)}`;

/**
 * Runs a task now, and again a while after each end, until the signal.
 * @param {AbortSignal} signal
 * @param {number} pauseMs
 * @param {() => Promise<void>} task
 * @param {(fault: string | null) => void} report Is told how each run went.
 */
export async function repeat(signal, pauseMs, task, report) {
  while (!signal.aborted) {
    const fault = await task().then(() => null, messageOf);
    if (!signal.aborted) report(fault);
    await new Promise((wake) => setTimeout(wake, fault ? Math.max(pauseMs, 2_000) : pauseMs));
  }
}

export class Page {
  /** Says what is failing. */
  notice = h("div", { role: "alert" });
  /** @type {Map<unknown, string>} */
  #faults = new Map();

  /**
   * @param {Me} me
   * @param {Monitor} monitor
   * @param {AbortSignal} signal Fires when the page is left.
   */
  constructor(me, monitor, signal) {
    const [, path = "", query = ""] = /^#\/([^?]*)\??(.*)$/.exec(location.hash) ?? [];
    const [section = "", tenant = "", space = "", tab = ""] = path.split("/");
    this.me = me;
    this.monitor = monitor;
    this.signal = signal;
    this.path = path;
    this.query = new URLSearchParams(query);
    this.section = section;
    this.tenant = tenant;
    this.space = space;
    this.tab = tab;
    /** The space's path in the API. */
    this.api = `/v1/spaces/${tenant}/${space}`;
  }

  /** @param {Need} need */
  may(need) {
    return ROLES[need].includes(this.me.role);
  }

  /**
   * The address of a view of this space.
   * @param {string} tab @param {Options["query"]} [query]
   */
  link(tab, query) {
    return link(`spaces/${this.tenant}/${this.space}/${tab}`, query);
  }

  /**
   * Notes a choice in the address, where it outlasts a reload.
   * @param {Record<string, string>} choice
   */
  remember(choice) {
    for (const [name, value] of Object.entries(choice)) this.query.set(name, value);
    if (this.signal.aborted) return;
    history.replaceState(null, "", link(this.path, Object.fromEntries(this.query)));
  }

  /** Runs a task, and shows its error if it has one. @param {() => Promise<unknown>} task */
  async attempt(task) {
    this.#report(this, await task().then(() => null, messageOf));
  }

  /**
   * Repeats a task while the page is in sight. Requests in a space count toward its tenant's quota.
   * @param {number} pauseMs @param {() => Promise<void>} task
   */
  poll(pauseMs, task) {
    const whenSeen = async () => {
      const options = { once: true, signal: this.signal };
      if (document.hidden) {
        await new Promise((wake) => document.addEventListener("visibilitychange", wake, options));
      }
      await task();
    };
    repeat(this.signal, pauseMs, whenSeen, (fault) => this.#report(task, fault));
  }

  /** @param {unknown} source @param {string | null} fault */
  #report(source, fault) {
    if (fault) this.#faults.set(source, fault);
    else this.#faults.delete(source);
    const faults = [...new Set(this.#faults.values())];
    show(
      this.notice,
      faults.map((text) => h("p", { class: "notice bad" }, text)),
    );
  }
}
