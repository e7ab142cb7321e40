// The steps that sign in, and use the views of a space as the admin.

const assert = require("node:assert/strict");
const { readFileSync } = require("node:fs");
const { ADMIN, api } = require("./browser.js");

const HOSTILE = `<script>alert(1)</script><img src=x onerror="alert(2)">`;
const SVG = `<svg xmlns="http://www.w3.org/2000/svg" width="30" height="20">
  <script>document.documentElement.id = self.origin</script><rect width="30" height="20"/></svg>`;

const put = (key, value) => api("PUT", `objects/${encodeURIComponent(key)}`, value);
const read = async (key) => (await api("GET", `objects/${encodeURIComponent(key)}`)).text();

/** Picks an image, and gives its address and the size to which the browser has decoded it. */
async function decode(tab, key) {
  await tab.press(key);
  await tab.sees("Object", key);
  const measure = (it) => it.decode().then(() => [it.src, it.naturalWidth, it.naturalHeight]);
  return tab.card("Object").locator("img").evaluate(measure);
}

module.exports = {
  async "a token signs in, and is kept in the tab alone"(tab) {
    await tab.signIn("wrong");
    await tab.sees(tab.page.getByRole("alert"), "the token is unknown");
    await tab.signIn(ADMIN);
    await tab.card("Ring").waitFor();
    await tab.page.reload();
    await tab.card("Ring").waitFor();
    assert.deepEqual(await tab.context.storageState(), { cookies: [], origins: [] });
  },

  async "keys and values are shown exactly, as text, JSON or hex"(tab) {
    await put(HOSTILE, `value ${HOSTILE}`);
    await put("a/../b ?#%", '{"id":12345678901234567890,"list":[ ],"text":"a, {b}"}');
    await put("empty", "");
    await api("PUT", "objects/raw%FF", Buffer.from([0, 0xff, 0x41]));
    await tab.follow("acme");
    await tab.follow("shop");
    await tab.press(HOSTILE);
    await tab.lists("pre", [`value ${HOSTILE}`]);
    await tab.press("a/../b ?#%");
    await tab.lists("pre", [
      '{\n  "id": 12345678901234567890,\n  "list": [ ],\n  "text": "a, {b}"\n}',
    ]);
    await tab.press("empty");
    await tab.sees("Object", "The value is empty");
    await tab.press("raw\ufffd");
    await tab.sees("Object", /0000 {2}00 ff 41 +\.\.A/);
  },

  async "images decode, and an SVG's script never has the console's origin"(tab) {
    await put(
      "shot.png",
      await tab.page.screenshot({ clip: { x: 0, y: 0, width: 64, height: 48 } }),
    );
    await put("evil.svg", SVG);
    await tab.press("Refresh");
    assert.deepEqual((await decode(tab, "shot.png")).slice(1), [64, 48]);
    const [address, ...size] = await decode(tab, "evil.svg");
    assert.deepEqual(size, [30, 20]);
    const other = await tab.context.newPage();
    await other.goto(address);
    assert.equal(await other.evaluate(() => document.documentElement.id), "null");
    await other.close();

    const [download] = await Promise.all([
      tab.page.waitForEvent("download"),
      tab.press("Download"),
    ]);
    assert.equal(readFileSync(await download.path(), "utf8"), SVG);
  },

  async "objects are paged, made, changed and deleted, and no other's write is lost"(tab) {
    const keys = Array.from({ length: 52 }, (_, at) => `row/${100 + at}`);
    await api(
      "POST",
      "txn",
      keys.map((key) => ({ op: "set", key, value: "x" })),
    );
    await tab.page.getByLabel("Key prefix").fill("row/");
    await tab.lists(".pick", keys.slice(0, 50));
    await tab.press("Next");
    await tab.lists(".pick", keys.slice(50));

    await tab.press("New object");
    await tab.field("Key").fill("row/é");
    await tab.field("Value").fill("first");
    await tab.confirm("Save");
    assert.equal(await read("row/é"), "first");
    await tab.press("Edit");
    await put("row/é", "another's");
    await tab.press("Save");
    await tab.page.locator("dialog .notice").waitFor();
    assert.equal(await read("row/é"), "another's");
    await tab.page.keyboard.press("Escape");
    await tab.press("Delete");
    await tab.confirm("Delete");
    await tab.lists(".pick", keys.slice(50));
  },

  async "a module is uploaded and rolled back"(tab) {
    const wasm = readFileSync(process.env.PROBE);
    const choose = (buffer) =>
      tab.field("File").setInputFiles({ name: "probe.wasm", mimeType: "", buffer });
    await tab.follow("Modules");
    await tab.press("Upload");
    await choose(Buffer.from("not a module"));
    await tab.press("Deploy");
    await tab.sees(tab.page.locator("dialog .notice"), "WebAssembly");
    await choose(wasm);
    await tab.confirm("Deploy");
    const first = await (await api("GET", "modules/probe")).json();
    // The same module with an empty custom section is another file.
    await api("PUT", "modules/probe", Buffer.concat([wasm, Buffer.from([0, 2, 1, 0x78])]));
    await tab.press("probe");
    await tab.press("Roll back");
    await tab.confirm("Roll back");
    await tab.sees("Module probe", `restores ${first.version}`);
    assert.equal((await (await api("GET", "modules/probe")).json()).sha256, first.sha256);
  },

  async "a call shows its result or its error, and the log follows it"(tab) {
    const call = async (name, argument) => {
      await tab.field("Function").selectOption(name);
      await tab.field("Argument").fill(JSON.stringify(argument));
      await tab.page.keyboard.press("Control+Enter");
    };
    await tab.follow("echo");
    await call("echo", ["<script>alert(3)</script>"]);
    await tab.lists("pre", ['[\n  "<script>alert(3)</script>"\n]']);
    await call("get", {});
    await tab.sees("Result", "422", 'give either "key" or "id"');
    await call("log", { message: HOSTILE });
    await tab.sees("Result", "200");

    await tab.follow("Logs");
    await tab.lists(".message", [HOSTILE]);
    await api("POST", "call/probe/log", { message: "later" });
    await tab.lists(".message", [HOSTILE, "later"]);
    await tab.page.getByLabel("Filter").fill("LATER");
    await tab.lists(".message:visible", ["later"]);
  },

  async "a job shows its progress and result, and is cancelled"(tab) {
    const start = async (key) => {
      await tab.press("Start a job");
      await tab.field("Job").selectOption("watch");
      await tab.field("Workers").fill("2");
      await tab.field("Argument, as JSON").fill(JSON.stringify({ key }));
      await tab.confirm("Start");
      await tab.sees("Job", "2 of 4", "worker 1 of 2 waits");
    };
    await tab.follow("Jobs");
    await start("awaited");
    await put("awaited", "here it is");
    await tab.sees("Job", "done", '"value": "here it is"');
    await start("never");
    await tab.press("Cancel");
    await tab.confirm("Cancel");
    await tab.lists("td .badge", ["cancelled", "done"]);
  },

  async "a schedule is listed and deleted"(tab) {
    const plan = { module: "probe", function: "echo", delay_ms: 3_600_000, every_ms: 120_000 };
    await api("POST", "schedules", { id: HOSTILE, ...plan, args: "<script>" });
    await tab.follow("Schedules");
    await tab.sees("Schedules", HOSTILE, "probe/echo", "waiting", "every 2 min", '"<script>"');
    await tab.press("Delete");
    await tab.confirm("Delete");
    await tab.sees("Schedules", "No call is scheduled");
  },
};
