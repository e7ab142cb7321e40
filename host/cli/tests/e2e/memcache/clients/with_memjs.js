// Uses a server through memjs, which speaks only binary and takes its login from the environment.
const assert = require("node:assert/strict");
const memjs = require("memjs");

async function main() {
  // By default it resends after half a second, which would count twice on a busy machine.
  const client = memjs.Client.create(undefined, { timeout: 30 });
  const read = async (key) => (await client.get(key)).value?.toString();

  assert.equal(await client.set("greeting", "hello", {}), true);
  assert.equal(await client.add("greeting", "again", {}), false);
  assert.equal(await client.replace("nothing", "x", {}), false);
  assert.equal(await client.append("greeting", "!"), true);
  assert.equal(await client.touch("greeting", 100), true);
  assert.equal(await read("greeting"), "hello!");
  assert.equal(await read("nothing"), undefined);

  assert.equal((await client.increment("count", 5, { initial: 37 })).value, 37);
  assert.equal((await client.increment("count", 5, {})).value, 42);

  const keys = Array.from({ length: 100 }, (_, index) => `key-${index}`);
  await Promise.all(keys.map((key) => client.set(key, key.repeat(100), {})));
  assert.deepEqual(await Promise.all(keys.map(read)), keys.map((key) => key.repeat(100)));

  assert.equal(await client.delete("greeting"), true);
  await client.flush();
  assert.equal(await read("count"), undefined);
  await client.set("last", "word", {});
  client.close();
  console.log("ok");
}

main();
