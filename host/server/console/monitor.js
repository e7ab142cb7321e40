// Follows the cluster from sign-in on, so that plots keep their past from one view to the next.

import { get } from "./api.js";
import { repeat } from "./page.js";
import { Differences } from "./rates.js";

/** @import { Sample } from "./rates.js" */
/** @import { Cluster, HotKey, Me, Stats } from "./shapes.js" */

const PAUSE_MS = 1_000;
const KEPT_MS = 300_000;

export class Monitor {
  /** Oldest first. @type {Sample[]} */
  samples = [];
  /** @type {HotKey[]} */
  hotKeys = [];
  /** For the admin alone. @type {Cluster | null} */
  cluster = null;
  /** Why figures are out of date, by the route that fails. @type {Map<string, string>} */
  faults = new Map();
  #changes = new EventTarget();

  /** @param {Me} me @param {AbortSignal} signal */
  constructor(me, signal) {
    const differences = new Differences();
    this.#follow("/v1/stats", signal, (/** @type {Stats} */ stats) => {
      const sample = differences.take(stats);
      const isKept = (/** @type {Sample} */ { atMs }) =>
        atMs >= stats.at_ms - KEPT_MS && atMs < stats.at_ms;
      this.samples = this.samples.filter(isKept).concat(sample ?? []);
      this.hotKeys = stats.hot_keys;
    });
    if (me.role === "admin") this.#follow("/v1/cluster", signal, (it) => (this.cluster = it));
  }

  /**
   * Calls `draw` now and after each reply, until the signal.
   * @param {AbortSignal} signal @param {() => void} draw
   */
  watch(signal, draw) {
    this.#changes.addEventListener("change", draw, { signal });
    draw();
  }

  /** @param {string} path @param {AbortSignal} signal @param {(reply: any) => void} take */
  #follow(path, signal, take) {
    const ask = async () => {
      // A node that hangs must not look like one on which nothing changes.
      take(await get(path, { signal: AbortSignal.any([signal, AbortSignal.timeout(10_000)]) }));
    };
    repeat(signal, PAUSE_MS, ask, (fault) => {
      if (fault) this.faults.set(path, fault);
      else this.faults.delete(path);
      this.#changes.dispatchEvent(new Event("change"));
    });
  }
}
