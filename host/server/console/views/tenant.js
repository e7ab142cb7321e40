// One tenant: its use, spaces, tokens and traffic.

import { get, send, submit } from "../api.js";
import { h, show } from "../dom.js";
import { ask, field, form, guarded, input, nameInput, select } from "../forms.js";
import { link } from "../page.js";
import { badge, button, card, code, quiet, table } from "../parts.js";
import { traffic } from "../traffic.js";
import { usageTiles, USES } from "./tenants.js";

/** @import { Page } from "../page.js" */
/** @import { Space, Tenant, Token } from "../shapes.js" */

/** @param {Page} page */
function usage(page) {
  const tiles = h("div", { class: "tiles" });
  page.poll(2_000, async () => {
    show(tiles, usageTiles(await get(`/v1/tenants/${page.tenant}`, { signal: page.signal })));
  });
  return tiles;
}

/** @param {Page} page */
async function setQuotas(page) {
  /** @type {Tenant} */
  const tenant = await get(`/v1/tenants/${page.tenant}`);
  const boxes = USES.map(([use]) =>
    input({
      name: `max_${use}`,
      type: "number",
      min: 0,
      placeholder: tenant[`max_${use}`] ?? "none",
    }),
  );
  const fields = boxes.map((box) => field(box.name, box));
  ask("Set quotas", "Save", [quiet("One that is left empty stays as it is."), fields], () => {
    const given = boxes.filter((box) => box.value).map((box) => [box.name, box.valueAsNumber]);
    return submit("PUT", `/v1/tenants/${page.tenant}`, Object.fromEntries(given));
  });
}

/** @param {Page} page */
function spaces(page) {
  const address = (/** @type {string} */ name) => link(`spaces/${page.tenant}/${name}`);
  if (!page.may("read")) {
    const name = nameInput();
    const fields = [quiet("This token may not list spaces."), field("Space", name)];
    return card(
      "Spaces",
      null,
      form("Open", fields, async () => location.assign(address(name.value))),
    );
  }
  const list = h("div");
  page.poll(5_000, async () => {
    /** @type {{spaces: Space[]}} */
    const { spaces } = await get(`/v1/spaces/${page.tenant}`, { signal: page.signal });
    const rows = table(spaces, "There are no spaces yet.", [
      ["Space", (it) => h("a", { href: address(it.name) }, it.name)],
      ["Kind", (it) => badge(it.kind)],
      ["Isolation", (it) => it.isolation],
      ["Replication", (it) => it.replication],
    ]);
    show(list, rows);
  });
  const create = () => {
    const [name, kind] = [nameInput(), select(["durable", "memory", "cache"])];
    ask("New space", "Create", [field("Name", name), field("Kind", kind)], async () => {
      await submit("PUT", `/v1/spaces/${page.tenant}/${name.value}`, { kind: kind.value });
      location.assign(address(name.value));
    });
  };
  return card("Spaces", page.may("own") && button("New space", create), list);
}

/** @param {Page} page */
function tokens(page) {
  const path = `/v1/tenants/${page.tenant}/tokens`;
  const [made, list] = [h("div", { role: "status" }), h("div")];
  const revoke = (/** @type {Token} */ { id }) =>
    guarded("Revoke", ["The token ", code(id), " will stop working."], async () => {
      await send("DELETE", `${path}/${id}`);
      await load();
    });
  const load = async () => {
    /** @type {{tokens: Token[]}} */
    const { tokens } = await get(path, { signal: page.signal });
    const rows = table(tokens, "There are no tokens yet.", [
      ["Id", (it) => [code(it.id), " ", it.id === page.me.token && badge("yours", "busy")]],
      ["Role", (it) => it.role],
      ["", revoke, "actions"],
    ]);
    show(list, rows);
  };
  const create = () => {
    const role = select(["read", "call", "write", "owner"]);
    ask("New token", "Create", field("Role", role), async () => {
      const { token } = await submit("POST", path, { role: role.value });
      show(made, h("p", { class: "notice good" }, "Copy it now, as it is not kept: ", code(token)));
      await page.attempt(load);
    });
  };
  page.poll(5_000, load);
  return card("Tokens", button("New token", create), made, list);
}

/** @param {Page} page */
export function tenant(page) {
  const quotas =
    page.may("admin") && button("Set quotas", () => page.attempt(() => setQuotas(page)));
  return [
    h("div", { class: "title" }, h("h1", {}, page.tenant), quotas),
    page.may("own") && usage(page),
    h("div", { class: "pair" }, spaces(page), page.may("own") && tokens(page)),
    page.may("admin") && traffic(page, page.tenant),
  ];
}
