// Turns the rising counts of `/v1/stats` into rates and percentiles.

/** @import { Count, Counts, Stats } from "./shapes.js" */
/** @typedef {Record<Count, number> & Record<"p50_ms" | "p99_ms", number | null>} Rates */
/** @typedef {{atMs: number, total: Rates, tenants: Map<string, Rates>}} Sample */

/** @type {Count[]} */
const COUNTS = ["requests", "errors", "calls", "commits", "conflicts", "cpu_us"];
/** A source that has been silent for this long is taken for new if it returns. */
const FORGET_MS = 120_000;

/** @returns {Counts} */
function nothing() {
  return { requests: 0, errors: 0, calls: 0, commits: 0, conflicts: 0, cpu_us: 0, latency: [] };
}

/** The rates of a tenant that does nothing. @type {Rates} */
export const IDLE = { ...nothing(), p50_ms: null, p99_ms: null };

/**
 * The time below which a part of the requests lie, taking each bucket as evenly filled.
 * The last bucket has no upper bound, so it gives its lower one.
 * @param {number[]} buckets @param {number[]} boundsUs @param {number} part
 */
function percentileMs(buckets, boundsUs, part) {
  let rank = part * buckets.reduce((sum, count) => sum + count, 0);
  for (const [at, count] of buckets.entries()) {
    if (count > 0 && rank <= count) {
      const low = boundsUs[at - 1] ?? 0;
      return (low + (((boundsUs[at] ?? low) - low) * rank) / count) / 1_000;
    }
    rank -= count;
  }
  return null;
}

/** @param {Counts} sum @param {Counts} now @param {Counts} before @param {number} seconds */
function addRise(sum, now, before, seconds) {
  const rate = (/** @type {number} */ to, from = 0) => Math.max(to - from, 0) / seconds;
  for (const name of COUNTS) sum[name] += rate(now[name], before[name]);
  now.latency.forEach((count, at) => {
    sum.latency[at] = (sum.latency[at] ?? 0) + rate(count, before.latency[at]);
  });
}

/**
 * Each source is compared with its own last report. So a node that restarts, or misses a round,
 * makes no spike.
 */
export class Differences {
  /** @type {Map<string, {atMs: number, tenants: Map<string, Counts>}>} */
  #last = new Map();

  /** @param {Stats} stats @returns {Sample | null} Null if there is nothing to compare with. */
  take({ at_ms: atMs, sources, latency_bounds_us: bounds }) {
    const total = nothing();
    /** @type {Map<string, Counts>} */
    const tenants = new Map();
    let isCompared = false;
    for (const source of sources) {
      const before = this.#last.get(source.id);
      const now = new Map(source.tenants.map((counts) => [counts.name, counts]));
      this.#last.set(source.id, { atMs, tenants: now });
      if (!before || before.atMs >= atMs) continue;
      isCompared = true;
      for (const [name, counts] of now) {
        const own = tenants.get(name) ?? nothing();
        tenants.set(name, own);
        for (const sum of [own, total]) {
          addRise(sum, counts, before.tenants.get(name) ?? nothing(), (atMs - before.atMs) / 1_000);
        }
      }
    }
    for (const [id, last] of this.#last) if (atMs - last.atMs > FORGET_MS) this.#last.delete(id);
    if (!isCompared) return null;

    const rates = (/** @type {Counts} */ { latency, ...counts }) => ({
      ...counts,
      p50_ms: percentileMs(latency, bounds, 0.5),
      p99_ms: percentileMs(latency, bounds, 0.99),
    });
    const each = new Map([...tenants].map(([name, counts]) => [name, rates(counts)]));
    return { atMs, total: rates(total), tenants: each };
  }
}
