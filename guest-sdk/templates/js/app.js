import { Table, fn, t } from "atoll";

const counts = new Table("count/", t.integer);

/** Each call is one transaction, so no increment is lost. */
export const increment = fn(t.object({ key: t.string }), ({ key }) => {
  const count = (counts.get(key) ?? 0) + 1;
  counts.set(key, count);
  return count;
});
