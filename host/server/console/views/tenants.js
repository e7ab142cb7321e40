// Every tenant, with its use against its quotas.

import { get, submit } from "../api.js";
import { h, show } from "../dom.js";
import { bytes, count } from "../format.js";
import { ask, field, nameInput } from "../forms.js";
import { link } from "../page.js";
import { bar, button, card, gauge, table, tile } from "../parts.js";

/** @import { Child } from "../dom.js" */
/** @import { Page } from "../page.js" */
/** @import { Tenant, Use } from "../shapes.js" */

/** What a tenant can have a quota of. @type {[Use, string, (value: number) => string][]} */
export const USES = [
  ["bytes", "Stored", bytes],
  ["objects", "Objects", count],
  ["spaces", "Spaces", count],
  ["requests_per_second", "Requests/s", count],
  ["cpu_ms_per_second", "Guest ms/s", count],
];

/** @param {Tenant} tenant */
export const tenantLink = ({ name }) => h("a", { href: link(`tenants/${name}`) }, name);

/** @param {Tenant} tenant */
export function usageTiles(tenant) {
  return USES.map(([use, title, format]) => {
    const [used, quota] = [tenant[use], tenant[`max_${use}`]];
    const note = quota === null ? "no quota is set" : [`of ${format(quota)}`, bar(used, quota)];
    return tile(title, format(used), note);
  });
}

function create() {
  const name = nameInput();
  ask("New tenant", "Create", field("Name", name), async () => {
    await submit("PUT", `/v1/tenants/${name.value}`, {});
    location.hash = link(`tenants/${name.value}`);
  });
}

/** @param {Page} page */
export function tenants(page) {
  const list = h("div");
  /** @type {[string, (tenant: Tenant) => Child][]} */
  const uses = USES.map(([use, title, format]) => [
    title,
    (tenant) => gauge(tenant[use], tenant[`max_${use}`], format),
  ]);
  page.poll(2_000, async () => {
    const { tenants } = await get("/v1/tenants", { signal: page.signal });
    show(list, table(tenants, "There are no tenants yet.", [["Tenant", tenantLink], ...uses]));
  });
  return [h("h1", {}, "Tenants"), card("Use and quotas", button("New tenant", create), list)];
}
