// Goes through every view of the console, against the cluster that mod.rs has started.

const assert = require("node:assert/strict");
const { Tab } = require("./browser.js");

const STEPS = { ...require("./spaces.js"), ...require("./cluster.js") };

async function main() {
  const tab = await Tab.open();
  try {
    for (const [name, step] of Object.entries(STEPS)) {
      console.log(name);
      await step(tab);
      assert.deepEqual(tab.faults, []);
    }
    console.log("all passed");
  } catch (error) {
    console.error(tab.faults, await tab.page.locator("body").innerText());
    throw error;
  } finally {
    await tab.browser.close();
  }
}

main();
