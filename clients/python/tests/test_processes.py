"""One client across forks, event loops and cancellations."""

import asyncio
import multiprocessing
import unittest
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock
from urllib.request import urlopen

import tallystream
from dev_cluster import PATIENCE, DevCluster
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
