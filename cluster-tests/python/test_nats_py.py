"""Runs nats-py, unchanged, against three nodes. The environment variable TALLY names the binary."""

import asyncio
import time
import unittest

import nats
from dev_cluster import PATIENCE, DevCluster, kill
from nats.js import api, errors


async def persist(call):
    """Repeats `call` until it succeeds, as a program would while its node is replaced."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return await call()
        except nats.errors.Error:
            if time.monotonic() > deadline:
                raise
            await asyncio.sleep(0.05)


class NatsPy(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self):
        self.cluster = self.enterContext(DevCluster())
        self.connection = await nats.connect(
            self.cluster.nodes[0]["nats_address"], reconnect_time_wait=0.1
        )
        self.addAsyncCleanup(self.connection.close)
        self.js = self.connection.jetstream()

    async def kill_first_node(self, stream):
        """Makes the node that the client is connected to the leader of `stream`, and kills it."""
        self.cluster.tally("cluster", "step-down", stream, "--to", "1")
        kill(self.cluster.nodes[0])
        await persist(lambda: self.js.stream_info(stream))

    async def test_request_and_reply(self):
        async def shout(request):
            await request.respond(request.data.upper())

        with self.assertRaises(nats.errors.NoRespondersError):
            await self.connection.request("shout", b"a", PATIENCE)
        other = await nats.connect(self.cluster.nodes[1]["nats_address"])
        self.addAsyncCleanup(other.close)
        await other.subscribe("shout", queue="shouters", cb=shout)
        answer = await persist(lambda: self.connection.request("shout", b"a"))
        self.assertEqual(answer.data, b"A")

    async def test_streams_and_consumers(self):
        await self.js.add_stream(name="JOBS", subjects=["jobs.*"], num_replicas=3)
        pulls = await self.js.pull_subscribe("jobs.*", durable="PULL")
        pushes = await self.js.subscribe("jobs.*", durable="PUSH", manual_ack=True)
        ordered = await self.js.subscribe("jobs.*", ordered_consumer=True)
        for seq in range(1, 21):
            if seq == 11:
                await self.kill_first_node("JOBS")
            ack = await self.js.publish(
                "jobs.a", b"%d" % seq, PATIENCE, headers={"Nats-Msg-Id": str(seq)}
            )
            self.assertEqual((ack.stream, ack.seq), ("JOBS", seq))
            (pulled,) = await pulls.fetch(1, PATIENCE)
            pushed = await pushes.next_msg(PATIENCE)
            next_in_order = await ordered.next_msg(PATIENCE)
            for message in (pulled, pushed, next_in_order):
                self.assertEqual(
                    (message.metadata.sequence.stream, message.data), (seq, b"%d" % seq)
                )
            await pulled.ack_sync(PATIENCE)
            await pushed.ack_sync(PATIENCE)

        self.assertTrue((await self.js.publish("jobs.a", headers={"Nats-Msg-Id": "3"})).duplicate)
        self.assertEqual((await pulls.consumer_info()).ack_floor.stream_seq, 20)
        self.assertEqual((await self.js.get_last_msg("JOBS", "jobs.a")).data, b"20")
        config = (await self.js.stream_info("JOBS")).config
        self.assertEqual((await self.js.update_stream(config, max_msgs=5)).state.messages, 5)
        updated = await self.js.update_stream(config, compression=api.StoreCompression.S2)
        self.assertEqual(updated.config.compression, api.StoreCompression.S2)
        with self.assertRaisesRegex(errors.ServerError, "placement"):
            await self.js.update_stream(config, placement=api.Placement(tags=["ssd"]))
        self.assertEqual((await self.js.account_info()).streams, 1)
        await self.js.delete_stream("JOBS")
        self.assertEqual(await self.js.streams_info(), [])

    async def test_key_value(self):
        bucket = await self.js.create_key_value(bucket="CONFIG", history=5, replicas=3)
        await bucket.create("a", b"1")
        watch = await bucket.watchall()
        self.assertEqual((await watch.updates(PATIENCE)).value, b"1")
        self.assertIsNone(await watch.updates(PATIENCE))
        await self.kill_first_node("KV_CONFIG")

        with self.assertRaises(errors.KeyWrongLastSequenceError):
            await bucket.update("a", b"2", last=7)
        await bucket.update("a", b"2", last=1)
        self.cluster.tally("kv", "put", "CONFIG", "b", "from the command line")
        await bucket.delete("a")
        updates = [await watch.updates(PATIENCE) for _ in range(3)]
        self.assertEqual(
            [(entry.revision, entry.key) for entry in updates], [(2, "a"), (3, "b"), (4, "a")]
        )
        self.assertEqual(await bucket.keys(), ["b"])
        self.assertEqual(
            [entry.operation for entry in await bucket.history("a")], [None, None, "DEL"]
        )
        self.assertEqual((await bucket.get("b")).value, b"from the command line")

    async def test_counters(self):
        self.cluster.tally("stream", "add", "HITS", "--subjects", "hits.>", "--counter")
        await asyncio.gather(
            *(self.js.publish("hits.home", headers={"Nats-Incr": "+2"}) for _ in range(500))
        )
        self.assertEqual(self.cluster.tally("counter", "incr", "hits.home")["val"], "1001")
        self.assertEqual((await self.js.get_last_msg("HITS", "hits.home")).data, b'{"val":"1001"}')
