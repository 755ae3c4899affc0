"""One client across forks, event loops and cancellations."""

import asyncio
import multiprocessing
import subprocess
import sys
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from textwrap import dedent
from unittest import mock
from urllib.request import urlopen

import tallystream
from dev_cluster import PATIENCE, DevCluster
from tallystream._transport.methods import PUBLISH_BATCHES
from tallystream._transport.node import Node
from web_server import web_server


def setUpModule():
    global cluster
    cluster = unittest.enterModuleContext(DevCluster())
    cluster.tally("stream", "add", "C", "--subjects", "c.>", "--counter")


class Forks(unittest.TestCase):
    def test_children_of_a_busy_parent_count_beside_it(self):
        tally = self.enterContext(tallystream.Client(cluster.server, timeout=PATIENCE))
        bucket = tally.create_bucket("B")

        def count(_=None):
            for _ in range(100):
                tally.incr("c.forked")
            bucket.put("k", "v")

        count()
        children = [multiprocessing.get_context("fork").Process(target=count) for _ in range(8)]
        with ThreadPoolExecutor(4) as pool:
            threads = pool.map(count, range(4))
            for child in children:
                child.start()
            list(threads)
        for child in children:
            child.join(PATIENCE)
            self.assertEqual(child.exitcode, 0)

        self.assertEqual(tally.value("c.forked"), 1300)
        self.assertEqual(bucket.get("k").revision, 13)

    def python(self, program):
        """Runs `program` with a client `tally`, which finds its node by a host name."""
        server = cluster.server.replace("127.0.0.1", "localhost")
        program = f"import tallystream\ntally = tallystream.Client({server!r})\n{dedent(program)}"
        command = [sys.executable, "-c", program]
        return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=True)

    def test_a_child_that_exits_inside_a_block_leaves_it_to_its_parent(self):
        ran = self.python("""
            import os, sys
            with tally.hold({"c.parent": 1}, ttl=600), tally.create_bucket("L").lock("k", ttl=600):
                if os.fork() == 0:
                    sys.exit()
                os.wait()
            print(tally.value("c.parent"))
        """)
        self.assertEqual(ran.stdout, "1\n")

    def test_a_call_at_exit_counts_and_one_from_a_finalizer_does_not_hang(self):
        ran = self.python("""
            import atexit
            atexit.register(lambda: print(tally.incr("c.exit").val))
            class Meter:
                def __del__(self, tally=tally):
                    tally.incr("c.exit")
            meter = Meter()
        """)
        self.assertEqual(ran.stdout, "1\n")
        self.assertIn("cannot be called from a finalizer", ran.stderr)

    def test_under_gunicorn_with_preload(self):
        command = ["gunicorn", "forked_app:app", "--chdir", Path(__file__).parent, "--preload"]
        # Workers are replaced all the time, so there are many forks and exits.
        command += [
            "--bind",
            "fd://{fd}",
            "--workers",
            3,
            "--max-requests",
            40,
            "--no-control-socket",
        ]

        def get(_):
            with urlopen(url, timeout=PATIENCE) as response:
                return [int(number) for number in response.read().split()]

        with web_server(cluster, command) as url, ThreadPoolExecutor(8) as pool:
            workers, counts = zip(*pool.map(get, range(300)), strict=True)
        self.assertEqual(sorted(counts), list(range(1, 301)))
        self.assertGreater(len(set(workers)), 3)


class Tasks(unittest.TestCase):
    def test_one_client_serves_several_event_loops(self):
        tally = tallystream.AsyncClient(cluster.server, timeout=PATIENCE)

        async def count():
            await asyncio.gather(*(tally.incr("c.loops") for _ in range(100)))
            await tally.batch({"c.loops": 1})

        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda _: asyncio.run(count()), range(9)))
        self.assertEqual(cluster.tally("counter", "get", "c.loops")["val"], "909")

    def test_a_cancelled_block_releases_its_hold(self):
        async def run():
            async with tallystream.AsyncClient(cluster.server, timeout=PATIENCE) as tally:
                is_held = asyncio.Event()

                async def work():
                    async with tally.hold({"c.cancelled": 1}, ttl=600, id="h"):
                        is_held.set()
                        await asyncio.Event().wait()

                task = asyncio.create_task(work())
                await is_held.wait()
                task.cancel()
                await asyncio.wait([task])
                return (await tally.get_hold("C", "h")).state

        self.assertEqual(asyncio.run(run()), "released")

    def test_a_hold_or_a_lock_whose_caller_is_cancelled_on_the_way_in_is_given_back(self):
        async def run():
            async with tallystream.AsyncClient(cluster.server, timeout=PATIENCE) as tally:
                bucket = await tally.create_bucket("CANCELLED")
                async with bucket.watch() as keys, tally.watch("c.early") as values:
                    for opening in [tally.hold({"c.early": 1}, ttl=600), bucket.lock("k", ttl=600)]:
                        task = asyncio.ensure_future(opening)
                        await asyncio.sleep(0)
                        task.cancel()
                    return [
                        [(await values.next(PATIENCE)).val for _ in range(2)],
                        [(await keys.next(PATIENCE)).operation for _ in range(2)],
                    ]

        self.assertEqual(asyncio.run(run()), [[1, 0], ["PUT", "DEL"]])

    def test_closing_lets_writes_that_have_begun_finish(self):
        async def run():
            async with tallystream.AsyncClient(cluster.server, timeout=PATIENCE) as tally:
                writes = asyncio.gather(tally.incr("c.closing"), tally.batch({"c.closing": 2}))
                await asyncio.sleep(0)
            await writes

        asyncio.run(run())
        self.assertEqual(cluster.tally("counter", "get", "c.closing")["val"], "3")

    def test_an_interrupted_initial_loses_no_value(self):
        async def run():
            async with tallystream.AsyncClient(cluster.server, timeout=PATIENCE) as tally:
                await asyncio.gather(*(tally.incr(f"c.many.{n}") for n in range(2500)))
                self.assertEqual(len(await tally.counters("c.many.*")), 2500)
                async with tally.watch("c.many.*") as watch:
                    task = asyncio.create_task(watch.initial())
                    await asyncio.sleep(0)
                    task.cancel()
                    await asyncio.wait([task])
                    return len(await watch.initial())

        self.assertEqual(asyncio.run(run()), 2500)

    def test_an_unknown_outcome_is_not_forgotten_when_the_node_then_stops(self):
        responses = Node.responses

        async def stopping(node, method, requests):
            if method is not PUBLISH_BATCHES:
                async for response in responses(node, method, requests):
                    yield response
                return
            yield method.response(results=[{"error": {"reason": "REASON_OUTCOME_UNKNOWN"}}])
            raise tallystream.Unavailable("UNAVAILABLE", "the node is stopping")

        with (
            tallystream.Client(cluster.server, timeout=4) as tally,
            mock.patch.object(Node, "responses", stopping),
        ):
            self.assertRaises(tallystream.OutcomeUnknown, tally.incr, "c.stopping")

    def test_concurrent_increments_share_requests(self):
        async def run():
            async with tallystream.AsyncClient(cluster.server, timeout=PATIENCE) as tally:
                await asyncio.gather(*(tally.incr("c.shared") for _ in range(2000)))

        with mock.patch.object(
            Node, "responses", autospec=True, side_effect=Node.responses
        ) as calls:
            asyncio.run(run())
        self.assertLess(calls.call_count, 100)
        self.assertEqual(cluster.tally("counter", "get", "c.shared")["val"], "2000")
