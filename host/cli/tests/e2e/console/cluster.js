// The steps for tenants, roles, plots and the ring.

const assert = require("node:assert/strict");
const { ADMIN, api, eventually, URL } = require("./browser.js");

/** Writes one key of a space, again and again, until `task` has ended. */
async function whileWriting(space, key, task) {
  let isOn = true;
  const writes = Array(400).fill({ op: "set", key, value: "x" });
  const writing = (async () => {
    while (isOn) await api("POST", `/v1/spaces/${space}/batch`, writes);
  })();
  await task().finally(() => (isOn = false));
  await writing;
}

async function signInAs(tab, role) {
  const made = await (await api("POST", "/v1/tenants/acme/tokens", { role })).json();
  await tab.press("Sign out");
  await tab.signIn(made.token);
  await tab.lists(".top nav a", ["Overview", "Spaces"]);
  return made;
}

module.exports = {
  async "a tenant is made, with a cache space, a token and a quota"(tab) {
    await tab.follow("Tenants");
    await tab.press("New tenant");
    await tab.field("Name").fill("rival");
    await tab.confirm("Create");
    await tab.press("Set quotas");
    await tab.field("max_spaces").fill("2");
    await tab.confirm("Save");
    await tab.press("New token");
    await tab.confirm("Create");
    await tab.sees("Tokens", /atoll_\S+/, "read");
    await tab.press("New space");
    await tab.field("Name").fill("fast");
    await tab.field("Kind").selectOption("cache");
    await tab.confirm("Create");
    await api("PUT", "/v1/spaces/rival/fast/objects/item", "cached");
    await tab.field("Key").fill("item");
    await tab.press("Open");
    await tab.lists("pre", ["cached"]);
    await tab.follow("Tenants");
    await tab.sees("Use and quotas", "acme", /rival[^]*1 of 2/);
  },

  async "rates are taken source by source, and percentiles from the buckets"(tab) {
    const source = (id, requests, latency) => {
      const rest = { errors: 0, calls: 0, commits: 0, conflicts: 0, cpu_us: 0 };
      return { id, tenants: [{ name: "t", requests, latency, ...rest }] };
    };
    const rounds = [
      [source("a", 1000, [1000, 0, 0]), source("b", 50, [50, 0, 0])],
      [source("a", 1200, [1000, 200, 0]), source("restarted", 9000, [9000, 0, 0])],
      [source("a", 1200, [1000, 200, 0]), source("b", 90, [50, 0, 40])],
    ];
    const seen = await tab.page.evaluate(async (rounds) => {
      const differences = new (await import("/console/rates.js")).Differences();
      return rounds.map((sources, at) => {
        const stats = { at_ms: at * 2000, latency_bounds_us: [1000, 3000], sources };
        const total = differences.take(stats)?.total;
        return total && [total.requests, total.p50_ms, total.p99_ms];
      });
    }, rounds);
    assert.deepEqual(seen, [undefined, [100, 2, 2.98], [10, 3, 3]]);
  },

  async "the overview plots the load, and a tenant's token sees none of another's"(tab) {
    await api("PUT", "/v1/spaces/rival/secret");
    await whileWriting("rival/secret", "<script>hot", async () => {
      await tab.follow("Overview");
      await tab.sees("Hot keys", "rival/secret", "<script>hot");
      await tab.sees("Transactions", "per second", /commits\s+[1-9]/);
      await tab.sees("Latency", "milliseconds", /p99\s+\d/);
      const trace = tab.card("Transactions").locator(".hue0 .trace");
      await eventually(async () => assert((await trace.boundingBox()).width > 10));

      await signInAs(tab, "owner");
      await tab.sees("Transactions", /commits\s+0\s/);
      await tab.sees("Stored", "no quota");
      assert.doesNotMatch(await tab.page.content(), /rival|secret|Ring/);
    });
    for (const path of ["cluster", "tenants", "tenants/rival", "spaces/rival/secret/objects"]) {
      await tab.follow("Spaces");
      await tab.sees("Tokens", "yours");
      await tab.go(path);
      await tab.lists("h1", ["Not found"]);
    }
  },

  async "each role is offered what it may use, and nothing that is refused"(tab) {
    const offers = {
      write: [
        ["Objects", "Modules", "Call", "Jobs", "Schedules", "Logs"],
        ["Refresh", "New object"],
      ],
      read: [["Objects", "Modules", "Jobs", "Schedules", "Logs"], ["Refresh"]],
      call: [["Call", "Jobs"], []],
    };
    let made;
    for (const [role, [views, tools]] of Object.entries(offers)) {
      made = await signInAs(tab, role);
      await tab.follow("Spaces");
      await tab.go("spaces/acme/shop");
      await tab.lists(".tabs a", views);
      await tab.lists(".card header button", tools);
      for (const view of views) {
        await tab.follow(view);
        await tab.card(view).waitFor();
      }
    }
    assert.deepEqual(
      tab.replies.filter((reply) => reply.startsWith("403")),
      [],
    );
    await api("DELETE", `/v1/tenants/acme/tokens/${made.id}`);
    await tab.sees(tab.page.locator("main"), "You were signed out");
    assert.equal(await tab.page.evaluate(() => sessionStorage.length), 0);
  },

  async "no view is wider than a narrow window"(tab) {
    await tab.signIn(ADMIN);
    await tab.page.setViewportSize({ width: 375, height: 700 });
    const views = {
      "": "Ring",
      cluster: "Lanes",
      "tenants/acme": "Tokens",
      "spaces/acme/shop": "Objects",
    };
    for (const [path, card] of Object.entries(views)) {
      await tab.go(path);
      await tab.card(card).locator("table").waitFor();
      assert.equal(await tab.page.evaluate(() => document.documentElement.scrollWidth), 375, path);
    }
  },

  async "the ring shows a node that leaves, and the regions that move"(tab) {
    const sets = Array.from({ length: 64 }, (_, at) => ({
      op: "set",
      key: `${at}/bulk`,
      value: "x".repeat(50_000),
    }));
    await api("POST", "txn", sets);
    await tab.follow("Cluster");
    await tab.sees("Ring", "3 of 3");
    assert.equal(await tab.page.locator(".ring .arc").count(), 3);
    const { nodes, lanes } = await (await api("GET", "/v1/cluster")).json();
    const { regions } = lanes.flatMap((it) => it.spaces).find((it) => it.name === "acme/shop");
    const [largest] = regions.sort((a, b) => b.bytes - a.bytes);
    const { id } = nodes.find((it) => it.url !== URL && largest.holders.includes(it.id));
    await api("DELETE", `/v1/cluster/nodes/${id}`);
    await tab.sees("Ring", "leaving");
    await tab.sees(tab.page.getByLabel("Problems"), `node ${id} is being drained`);
    await tab.sees("Moves", "acme/shop");
    await eventually(async () => assert((await tab.page.locator(".ring .flow").count()) > 0));
  },
};
