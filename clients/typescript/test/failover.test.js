/** Concurrent callers while nodes fail. No call may fail, and every total has to be exact. */

import assert from "node:assert/strict";
import { test } from "node:test";
import { Client, OutcomeUnknown, OutOfBounds, Unavailable } from "tallystream";
import { waitUntil, whileKilled, whilePaused, withCluster } from "./cluster.js";

const STOCK = 150;

/** Counts, transfers, holds and sells once. */
async function oneRound(tally, shop) {
  const visit = await tally.incr("c.visits");
  await tally.batch([
    { subject: "c.from", amount: -1n },
    { subject: "c.to", amount: 1n },
  ]);
  await tally.withHold([{ subject: "c.credits", amount: -5n }], { ttl: "1h" }, (hold) =>
    hold.settle({ "c.credits": -2n }),
  );
  try {
    shop.sold.push(Number((await tally.incr("c.stock", -1n, { min: 0n })).val));
  } catch (error) {
    assert.ok(error instanceof OutOfBounds, error);
  }
  await tally.value("c.visits");
  shop.visits.push(Number(visit.val));
}

/** Runs rounds before, during and after `fault`, and checks the totals. */
async function checkShop(tally, fault) {
  const shop = { visits: [], sold: [], isOpen: true };
  await tally.incr("c.stock", STOCK);
  const watch = await tally.watch("c.visits");
  const callers = Array.from({ length: 12 }, async () => {
    while (shop.isOpen) {
      await oneRound(tally, shop);
    }
  });
  const working = Promise.all(callers);
  // This is more rounds than the callers could have had under way.
  const progress = () => {
    const goal = shop.visits.length + 60;
    return Promise.race([waitUntil(() => shop.visits.length >= goal || !shop.isOpen), working]);
  };

  const watched = [];
  const watching = (async () => {
    for await (const counter of watch) {
      watched.push(Number(counter.val));
    }
  })();
  try {
    await progress();
    await fault(async () => {
      await progress();
      const seen = shop.visits.length;
      await waitUntil(() => watched.length >= seen);
    });
    await progress();
    shop.isOpen = false;
    await working;
    await waitUntil(() => watched.length >= shop.visits.length);
  } finally {
    shop.isOpen = false;
    watch.close();
    await watching;
  }

  const count = shop.visits.length;
  const sorted = (numbers) => numbers.sort((a, b) => a - b);
  const eachValue = Array.from({ length: count }, (_, place) => place + 1);
  assert.deepEqual(sorted(shop.visits), eachValue);
  assert.deepEqual(watched, eachValue);
  assert.deepEqual(sorted(shop.sold), [...Array(STOCK).keys()]);
  const totals = (await tally.counters("c.>")).map(({ subject, val }) => [subject, Number(val)]);
  assert.deepEqual(Object.fromEntries(totals), {
    "c.credits": -2 * count,
    "c.from": -count,
    "c.stock": 0,
    "c.to": count,
    "c.visits": count,
  });
}

for (const [name, calledRole, faultyRole, fault] of [
  ["the leader is killed", "leader", "leader", whileKilled],
  ["the leader is paused", "leader", "leader", whilePaused],
  ["the leader behind the client's node is paused", "follower", "leader", whilePaused],
  ["the client's follower is paused", "follower", "follower", whilePaused],
]) {
  test(name, () =>
    withCluster(async (cluster) => {
      const leader = await cluster.leader();
      const roles = { leader, follower: cluster.nodes.find((node) => node !== leader) };
      const tally = new Client(cluster.addresses(roles[calledRole]));
      await checkShop(tally, (work) => fault(roles[faultyRole], work));
    }),
  );
}

test("a late copy of a refused increment does not count", () =>
  withCluster(async (cluster) => {
    let sendLateCopy;
    const losingFirstIncrement = (url, request) => {
      if (sendLateCopy || !url.endsWith("/c.stock")) {
        return fetch(url, request);
      }
      sendLateCopy = async () => (await fetch(url, { ...request, signal: null })).json();
      return Promise.reject(new TypeError("the connection broke"));
    };
    const tally = new Client(cluster.addresses(), { fetch: losingFirstIncrement });

    await assert.rejects(tally.incr("c.stock", -1n, { min: 0n }), OutOfBounds);
    await cluster.tally("counter", "incr", "c.stock", "5");
    assert.equal((await sendLateCopy()).reason, "OUT_OF_BOUNDS");
    assert.equal(await tally.value("c.stock"), 5n);
  }));

test("an unknown outcome is told from a call that was not applied", () =>
  withCluster(async (cluster) => {
    const leader = await cluster.leader();
    const tally = new Client(leader.http_address, { timeoutMs: 4000 });
    await tally.incr("c.a");
    await whilePaused(leader, () => assert.rejects(tally.incr("c.a"), OutcomeUnknown));

    await whileKilled(leader, async () => {
      // The read uses up the connections that were open, so the write then finds none.
      await assert.rejects(tally.value("c.a"), Unavailable);
      await assert.rejects(tally.incr("c.a"), Unavailable);
    });
  }));

test("a watch loses no value when its beginning fails half way", () =>
  withCluster(async (cluster) => {
    await cluster.tally("counter", "batch", "c.a=1", "c.b=1", "c.c=1");
    let network = "breaks after one event";
    const unreliable = async (url, request) => {
      if (network === "down") {
        throw new TypeError("the network is down");
      }
      const response = await fetch(url, request);
      if (network === "up" || !url.includes("/watch/")) {
        return response;
      }
      network = "down";
      const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
      const { value } = await reader.read();
      await reader.cancel();
      return new Response(`${value.split("\n\n")[0]}\n\n`);
    };
    const tally = new Client(cluster.addresses(), { fetch: unreliable, timeoutMs: 4000 });

    const watch = await tally.watch("c.*");
    await assert.rejects(watch.initial(), Unavailable);
    network = "up";
    const counters = await watch.initial();
    watch.close();
    assert.deepEqual(
      counters.map((counter) => counter.subject),
      ["c.a", "c.b", "c.c"],
    );
  }));
