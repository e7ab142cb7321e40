// Chromium with the console in it, and the node's API beside it.

const assert = require("node:assert/strict");
const { existsSync } = require("node:fs");
const { delimiter, join } = require("node:path");
const { chromium } = require("playwright-core");

const { ATOLL_URL: URL, ATOLL_TOKEN: ADMIN } = process.env;
/** How long any wait may take. It is reached only by a test that fails. */
const PATIENCE_MS = 60_000;

/** Asks the node as the admin. A path that does not start with `/` lies under acme/shop. */
async function api(method, path, body) {
  const isRaw = body === undefined || typeof body === "string" || Buffer.isBuffer(body);
  const response = await fetch(URL + (path[0] === "/" ? path : `/v1/spaces/acme/shop/${path}`), {
    method,
    headers: { authorization: `Bearer ${ADMIN}`, "content-type": "application/json" },
    body: isRaw ? body : JSON.stringify(body),
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  assert(response.ok || method === "GET", `${method} ${path}: ${await response.clone().text()}`);
  return response;
}

/** Runs a check until it passes. */
async function eventually(check) {
  for (const end = Date.now() + PATIENCE_MS; ;) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > end) throw error;
      await new Promise((wake) => setTimeout(wake, 50));
    }
  }
}

function findChromium() {
  const folders = process.env.PATH.split(delimiter);
  const names = ["chromium", "chromium-browser", "google-chrome"];
  const found = names.flatMap((name) => folders.map((it) => join(it, name))).find(existsSync);
  assert(found, "chromium is not on PATH; run scripts/setup test");
  return found;
}

/** One tab. `faults` gathers what must never happen, and `replies` all that the node has said. */
class Tab {
  faults = [];
  replies = [];

  static async open() {
    const tab = new Tab();
    const args = ["--disable-gpu", "--disable-quic", "--disable-background-networking"];
    tab.browser = await chromium.launch({ executablePath: findChromium(), args });
    tab.context = await tab.browser.newContext({ viewport: { width: 1280, height: 900 } });
    tab.context.setDefaultTimeout(PATIENCE_MS);
    const page = (tab.page = await tab.context.newPage());
    page.on("pageerror", (error) => tab.faults.push(error.stack));
    page.on("dialog", (dialog) => (tab.faults.push("a user's script ran"), dialog.dismiss()));
    page.on("response", (reply) => tab.replies.push(`${reply.status()} ${reply.url()}`));
    page.on("request", (request) => {
      const url = request.url();
      const isOwn = [`${URL}/`, `blob:${URL}/`, "data:"].some((start) => url.startsWith(start));
      if (!isOwn || url.includes(ADMIN)) tab.faults.push(`a request for ${url}`);
    });
    // The policy is the second line of defence, so the page must never lean on it.
    await page.exposeFunction("blocked", (what) => tab.faults.push(`the policy blocked ${what}`));
    await page.addInitScript(() =>
      addEventListener("securitypolicyviolation", (event) => blocked(event.violatedDirective)),
    );
    await page.goto(URL);
    return tab;
  }

  card = (name) => this.page.getByRole("region", { name, exact: true });
  field = (name) => this.page.locator(`label:has(> span:text-is("${name}")) > :last-child`);
  press = (name, within = this.page) => within.getByRole("button", { name, exact: true }).click();
  follow = (name) => this.page.getByRole("link", { name, exact: true }).click();
  go = (path) => this.page.evaluate((hash) => void (location.hash = hash), `#/${path}`);

  async signIn(token) {
    await this.field("Token").fill(token);
    await this.page.keyboard.press("Enter");
  }

  /** Presses a button of the dialog, and waits until that has done its work. */
  async confirm(name) {
    await this.press(name, this.page.getByRole("dialog"));
    await this.page.locator("dialog").waitFor({ state: "detached" });
  }

  /** Waits until the text of a card, or of a locator, has these strings or patterns. */
  async sees(where, ...parts) {
    await eventually(async () => {
      const text = await (typeof where === "string" ? this.card(where) : where).innerText();
      for (const part of parts) {
        assert(part.test ? part.test(text) : text.includes(part), `${part} is not in: ${text}`);
      }
    });
    assert.equal(await this.page.locator("body script, body [onerror]").count(), 0);
  }

  /** Waits until the elements that a selector finds have just these texts. */
  lists(selector, texts) {
    const found = this.page.locator(selector);
    return eventually(async () => assert.deepEqual(await found.allInnerTexts(), texts));
  }
}

module.exports = { ADMIN, api, eventually, Tab, URL };
