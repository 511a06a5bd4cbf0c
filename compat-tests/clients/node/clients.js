// Drives one of Node's clients: node clients.js memjs|memcached HOST:PORT [USER PASSWORD]
const { deepStrictEqual: same, match, rejects } = require("node:assert");
const { promisify } = require("node:util");

const keys = Array.from({ length: 200 }, (_, number) => `key:${number}`);

/** @type {(server: string, username?: string, password?: string) => Promise<void>} */
async function memjs(server, username, password) {
  const client = require("memjs").Client.create(server, { username, password, timeout: 30, conntimeout: 30 });
  const get = async (key) => (await client.get(key)).value?.toString();

  // All are in flight at once, and their replies are matched by opaque.
  await Promise.all(keys.map((key) => client.set(key, `of ${key}`, { expires: 100 })));
  same(await Promise.all(keys.map(get)), keys.map((key) => `of ${key}`));
  same([await client.add("k", "b", {}), await client.add("k", "x", {})], [true, false]);
  await client.append("k", "c");
  same(await get("k"), "bc");
  same((await client.increment("count", 1, { initial: 10 })).value, 10);
  same((await client.increment("count", 5, {})).value, 15);
  same([await client.touch("k", 100), await client.delete("k"), await client.delete("k")], [true, true, false]);
  same(await get("k"), undefined);
  const stats = await new Promise((resolve) => client.stats((_error, _server, found) => resolve(found)));
  same(stats.curr_items, "201");
}

/** @type {(server: string) => Promise<void>} */
async function memcached(server) {
  const client = new (require("memcached"))(server, { timeout: 30000 });
  const call = (method, ...values) => promisify(client[method]).call(client, ...values);

  await Promise.all(keys.map((key) => call("set", key, { key }, 100)));
  same(await call("getMulti", [...keys, "absent"]), Object.fromEntries(keys.map((key) => [key, { key }])));
  await call("add", "count", 1, 100);
  await rejects(call("add", "count", 1, 100), /not stored/);
  same(await call("incr", "count", 9), 10);
  const { cas } = await call("gets", "count");
  same([await call("cas", "count", 11, cas, 100), await call("cas", "count", 12, cas, 100)], [true, false]);
  same([await call("del", "count"), await call("get", "count")], [true, undefined]);
  match((await call("version"))[0].version, /^1\.6\.\d+$/);
  same((await call("stats"))[0].curr_items, 200);
  for (const group of ["settings", "slabs", "items"]) {
    same((await call(group))[0].server, server);
  }
}

({ memjs, memcached })[process.argv[2]](...process.argv.slice(3)).then(() => {
  console.log("ok");
  process.exit();
});
