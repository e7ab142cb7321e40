// The console's frame: it signs in, and shows the view that the address names.
//
//   #/    #/cluster    #/tenants    #/tenants/TENANT    #/spaces/TENANT/SPACE/TAB

import { get, token } from "./api.js";
import { h, show } from "./dom.js";
import { messageOf, plural } from "./format.js";
import { Monitor } from "./monitor.js";
import { link, Page } from "./page.js";
import { badge, button, empty, quiet } from "./parts.js";
import { cluster } from "./views/cluster.js";
import { overview } from "./views/overview.js";
import { signIn } from "./views/sign-in.js";
import { space } from "./views/space.js";
import { tenant } from "./views/tenant.js";
import { tenants } from "./views/tenants.js";

/** @import { Child } from "./dom.js" */
/** @import { Me } from "./shapes.js" */

let session = new AbortController();

/** @param {Page} page @returns {Child | Promise<Child>} */
function viewOf(page) {
  const isOwn = page.may("admin") || page.tenant === page.me.tenant;
  if (page.path === "") return overview(page);
  if (page.path === "cluster" && page.may("admin")) return cluster(page);
  if (page.path === "tenants" && page.may("admin")) return tenants(page);
  if (isOwn && /^tenants\/[\w.-]+$/.test(page.path)) return tenant(page);
  if (isOwn && /^spaces(\/[\w.-]+){2,3}$/.test(page.path)) return space(page);
  return [h("h1", {}, "Not found"), empty("There is no such page for this token.")];
}

/** @param {Page} page */
function sections({ me, section }) {
  const entry = (/** @type {string} */ label, /** @type {string} */ path, isCurrent = false) =>
    h("a", { href: link(path), "aria-current": isCurrent && "page" }, label);
  const isInTenant = section === "tenants" || section === "spaces";
  return [
    entry("Overview", "", section === ""),
    me.tenant === null && entry("Cluster", "cluster", section === "cluster"),
    me.tenant === null && entry("Tenants", "tenants", isInTenant),
    me.tenant !== null && entry("Spaces", `tenants/${me.tenant}`, isInTenant),
  ];
}

/** @param {Monitor} monitor */
function health({ faults, cluster }) {
  if (faults.size > 0) return badge("Out of date", "bad");
  if (!cluster?.settled) return cluster && badge("Not settled", "warn");
  const { length } = cluster.problems;
  return length ? badge(plural(length, "problem"), "warn") : badge("Settled", "good");
}

/** @param {Me} me */
function enter(me) {
  const { signal } = (session = new AbortController());
  const monitor = new Monitor(me, signal);
  const nav = h("nav", { "aria-label": "Sections" });
  const status = h("span", { role: "status" });
  const stale = h("div", { class: "stale", role: "alert" });
  const main = h("main", { tabindex: -1 });
  const logo = h("img", { src: "/console/icon.svg", alt: "" });
  const who = quiet(me.tenant === null ? me.role : `${me.tenant} · ${me.role}`);
  const side = h(
    "div",
    { class: "tools" },
    status,
    who,
    button("Sign out", () => leave()),
  );
  const top = h("header", { class: "top" }, h("b", { class: "brand" }, logo, "Atoll"), nav, side);
  document.body.replaceChildren(top, stale, main);
  monitor.watch(signal, () => {
    const [fault] = monitor.faults.values();
    show(status, health(monitor));
    show(stale, fault && `The figures are out of date: ${fault}`);
  });

  let visit = new AbortController();
  const route = () => {
    visit.abort();
    visit = new AbortController();
    const page = new Page(me, monitor, AbortSignal.any([signal, visit.signal]));
    const content = h("div", { class: "stack" });
    show(nav, sections(page));
    main.replaceChildren(page.notice, content);
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
    page.attempt(async () => {
      show(content, await viewOf(page));
      const title = content.querySelector("h1")?.textContent;
      if (!page.signal.aborted) document.title = `${title} · Atoll`;
    });
  };
  addEventListener("hashchange", route, { signal });
  addEventListener("unauthorized", (it) => leave(Reflect.get(it, "detail").message), { signal });
  route();
}

/** Forgets the token and all that it has shown. @param {string} [reason] */
function leave(reason) {
  session.abort();
  token.forget();
  if (!reason) history.replaceState(null, "", "/");
  greet(reason);
}

/** @param {string} [reason] */
function greet(reason) {
  document.title = "Atoll";
  document.body.replaceChildren(signIn(enter, reason));
  document.querySelector("input")?.focus();
}

if (token.get() === null) greet();
else get("/v1/me").then(enter, (error) => greet(messageOf(error)));
