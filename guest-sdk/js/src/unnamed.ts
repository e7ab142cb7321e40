// Keeps, through an update, the fields of a stored value that its type does not name.
//
// It is a three-way merge of plain data: `stored`; `before`, which is what the type made of that;
// and `after` the change. A field that only `stored` has is unnamed, and is copied into `after`.
//
// An item of an array is followed to wherever an equal one is, and one that has changed is known by
// its position. If positions have shifted too, its unnamed fields have no certain place, and the
// update is refused.

import { toJson } from "./json.ts";

export function keepUnnamed(stored: unknown, before: unknown, after: unknown): unknown {
  if (Array.isArray(stored) && Array.isArray(before) && Array.isArray(after)) {
    return stored.length === before.length ? mergeItems(stored, before, after) : after;
  }
  const [all, named, changed] = [stored, before, after].map(fieldsOf);
  if (!all || !named || !changed) return after;
  const merged = new Map([...all].filter(([name]) => changed.has(name) || !named.has(name)));
  for (const [name, value] of changed) {
    merged.set(name, keepUnnamed(all.get(name), named.get(name), value));
  }
  return Object.fromEntries(merged);
}

function fieldsOf(value: unknown): Map<string, unknown> | undefined {
  const isObject = typeof value === "object" && value !== null && !Array.isArray(value);
  return isObject ? new Map(Object.entries(value)) : undefined;
}

function mergeItems(stored: unknown[], before: unknown[], after: unknown[]): unknown[] {
  const [olds, news] = [before.map(canonical), after.map(canonical)];
  const free = new Map<string, number[]>(olds.map((text) => [text, []]));
  // Backwards, so that `pop` gives the first.
  for (let at = olds.length - 1; at >= 0; at--) {
    if (olds[at] !== news[at]) free.get(olds[at])?.push(at);
  }
  const origins = news.map((text, at) => (text === olds[at] ? at : free.get(text)?.pop()));
  const left = [...free.values()].flat();
  const hasMoved = origins.some((origin, at) => origin !== undefined && origin !== at);
  const hasUnnamed = (at: number) =>
    canonical(keepUnnamed(stored[at], before[at], before[at])) !== olds[at];
  if (!hasMoved && after.length >= before.length) {
    for (const at of left) origins[at] = at;
  } else if (origins.includes(undefined) && left.some(hasUnnamed)) {
    throw new TypeError(
      "the items of an array have both moved and changed, so it is unclear which has the fields " +
        "that the type does not name; name them, or move and change the items in two updates",
    );
  }
  return origins.map((from, at) =>
    from === undefined ? after[at] : keepUnnamed(stored[from], before[from], after[at]),
  );
}

/** A text that is the same for equal values, whatever the order of their fields. */
function canonical(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(canonical)}]`;
  const fields = fieldsOf(value);
  if (!fields) return toJson(value);
  return `{${Array.from(fields, ([name, it]) => `${toJson(name)}:${canonical(it)}`).sort()}}`;
}
