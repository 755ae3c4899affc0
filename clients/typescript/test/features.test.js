/** Each feature of the client, on three healthy nodes. */

import assert from "node:assert/strict";
import { test } from "node:test";
import {
  Client,
  escapeToken,
  HoldEnded,
  LimitExceeded,
  NotFound,
  unescapeToken,
} from "tallystream";
import { PATIENCE_MS, waitUntil, withCluster } from "./cluster.js";

function feature(name, check) {
  test(name, () =>
    withCluster((cluster) =>
      check(new Client(cluster.addresses(), { timeoutMs: PATIENCE_MS }), cluster),
    ),
  );
}

feature("amounts are exact, and an id counts once", async (tally) => {
  assert.equal(await tally.get("c.a"), undefined);
  const huge = 10n ** 19_000n;
  assert.equal((await tally.incr("c.a", huge)).val, huge);
  assert.equal((await tally.incr("c.a")).val, huge + 1n);
  for (const amount of [1.5, 2 ** 53, Number.NaN]) {
    await assert.rejects(tally.incr("c.a", amount), RangeError);
  }

  const subject = `c.${escapeToken("ann@example.com/ü")}`;
  const msgId = ' "ü€" ';
  assert.equal((await tally.incr(subject, 5, { msgId })).duplicate, false);
  assert.equal((await tally.incr(subject, 5, { msgId })).duplicate, true);
  await assert.rejects(tally.incr(subject, 6, { msgId }), { reason: "ID_REUSED" });
  const [counter] = await tally.counters(subject);
  assert.equal(unescapeToken(counter.subject.slice(2)), "ann@example.com/ü");

  assert.equal(await tally.set(subject, 7n, { ifValue: 5n }), 5n);
  await assert.rejects(tally.set(subject, 8n, { ifValue: 5n }), { name: "Conflict", val: 7n });
  assert.equal(await tally.reset(subject), 7n);
  await tally.delete(subject);
  assert.equal(await tally.get(subject), undefined);
});

feature("a refusal has its facts, and a misspelt term is not dropped", async (tally) => {
  const terms = { limits: ["9/since:2025-01-01"], rates: ["3/1000h"] };
  const { limits } = await tally.incr("c.a", 2n, terms);
  assert.deepEqual(
    limits.map((state) => state.remaining),
    [7n, 1n],
  );
  assert.equal((await tally.dryRun([{ subject: "c.a", amount: 1n, ...terms }]))[0].val, 3n);

  const batch = [
    { subject: "c.b", amount: 1n },
    { subject: "c.a", amount: 2n, ...terms },
  ];
  const refusal = await tally.batch(batch).catch((error) => error);
  assert.ok(refusal instanceof LimitExceeded);
  assert.equal(refusal.subject, "c.a");
  assert.equal(Math.round(refusal.retryAfterMs / 3_600_000), 333);
  await assert.rejects(tally.incr("c.a", 2n, { max: 3n }), { name: "OutOfBounds", val: 2n });
  await assert.rejects(tally.incr("c.a", 1n, { limit: ["1/day"] }), /no option "limit"/);
  await assert.rejects(tally.incr("c.a", 1n, { txn_id: "a" }), /no option "txn_id"/);
  await assert.rejects(tally.set("c.a", 1n, { if_value: 9n }), /no option "if_value"/);
  assert.equal((await tally.sum("c.*")).total, 2n);
});

feature("work under a hold is settled unless it throws", async (tally) => {
  await tally.incr("c.credits", 100n);
  const credits = [{ subject: "c.credits", amount: -30n, min: 0n }];
  const failing = () => Promise.reject(new Error("no paper"));
  await assert.rejects(tally.withHold(credits, { ttl: "1h", id: "job/1" }, failing), /no paper/);
  assert.equal(await tally.value("c.credits"), 100n);
  await assert.rejects(tally.withHold(credits, { ttl: "1h", id: "job/1" }, assert.fail), HoldEnded);

  assert.equal(
    await tally.withHold(credits, { ttl: "1h" }, async () => (await tally.get("c.credits")).held),
    -30n,
  );
  await tally.withHold(credits, { ttl: "1h" }, (hold) => hold.settle({ "c.credits": -5n }));
  assert.equal(await tally.value("c.credits"), 65n);

  const hold = await tally.hold(credits, { ttl: "1h" });
  await assert.rejects(hold.settle(new Map([["c.credits", -1n]])), TypeError);
  const [listed] = await tally.holds("C");
  await listed.extend("2h");
  assert.ok(listed.expiresAt > hold.expiresAt);
  await (await tally.getHold("C", hold.id)).release();
  await assert.rejects(hold.settle(), { name: "HoldEnded", state: "released" });
  await assert.rejects(tally.hold(credits, { ttl: "1h", id: ".." }), RangeError);
});

feature("sums go by customer and day, and a month can be closed", async (tally) => {
  for (const [customer, day, amount] of [
    ["ann", 1, 1n],
    ["ann", 2, 20n],
    ["bob", 2, 300n],
  ]) {
    await tally.incr(`c.${customer}.api`, amount, { time: new Date(Date.UTC(2025, 0, day, 9)) });
  }
  const january = { from: "2025-01-01T01:00:00+01:00", to: new Date("2025-02-01") };
  const { rows } = await tally.sum("c.*.api", { ...january, groupBy: 2 });
  assert.deepEqual(
    rows.map((row) => [row.group, row.val]),
    [
      ["ann", 21n],
      ["bob", 300n],
    ],
  );
  assert.deepEqual(await tally.sum("c.>", { ...january, by: "day", top: 1 }), {
    total: 321n,
    rows: [{ group: undefined, start: new Date("2025-01-02"), val: 320n }],
    unplaced: 0n,
  });

  await tally.closePeriod("C", "2025-02-01");
  await assert.rejects(tally.incr("c.bob.api", 1n, { time: "2025-01-03T00:00:00Z" }), {
    reason: "PERIOD_CLOSED",
  });
});

feature("keys have conditions, TTLs and watches", async (tally) => {
  const bucket = await tally.createBucket("B", { history: 4 });
  const first = await bucket.put("a/b.c", "ü\n\n", { ifAbsent: true });
  await assert.rejects(bucket.put("a/b.c", "", { ifAbsent: true }), { name: "Conflict" });
  const watch = await bucket.watch("a/b.*");
  assert.deepEqual(
    (await watch.initial()).map((entry) => entry.text()),
    ["ü\n\n"],
  );

  await bucket.put("a/b.c", Uint8Array.of(255, 0), { ifRevision: first });
  await assert.rejects(bucket.delete("a/b.c", { ifRevision: first }), { name: "Conflict" });
  const { value, revision } = await bucket.get("a/b.c");
  assert.deepEqual([value, revision], [Uint8Array.of(255, 0), 2]);
  assert.deepEqual((await bucket.entries())[0].value, value);
  await bucket.delete("a/b.c");

  const [put, deleted] = await Promise.all([watch.next(), watch.next()]);
  assert.deepEqual([put.value, deleted.operation], [value, "DEL"]);
  const waiting = watch.next();
  watch.close();
  assert.equal(await waiting, undefined);

  await bucket.put("short", "lived", { ttl: "200ms" });
  await waitUntil(async () => (await bucket.get("short")) === undefined);
});

feature(
  "a listing has every page, and a subject is followed to its new stream",
  async (tally, cluster) => {
    await Promise.all(Array.from({ length: 1100 }, (_, number) => tally.incr(`c.${number}`)));
    assert.equal((await tally.counters("c.*")).length, 1100);

    const watch = await tally.watch("c.7");
    await cluster.tally("stream", "rm", "C");
    await assert.rejects(async () => {
      for await (const counter of watch) {
        assert.equal(counter.val, 1n);
      }
    }, NotFound);
    await tally.createStream({ name: "D", subjects: ["c.*"], allow_msg_counter: true });
    assert.equal((await tally.incr("c.7")).stream, "D");
  },
);

feature("escaping is that of the command line", async (_, cluster) => {
  for (const text of ["a.b", "ü *>", "~_-%", "!'()"]) {
    const { token } = await cluster.tally("subject", "escape", text);
    assert.equal(escapeToken(text), token);
    assert.equal(unescapeToken(token), text);
  }
});
