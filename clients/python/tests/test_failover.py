"""Concurrent callers while nodes fail. No call may fail, and every total has to be exact."""

import asyncio
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import tallystream
from dev_cluster import PATIENCE, DevCluster, kill, paused, wait_until

STOCK = 150


class Shop:
    """Threads that count, transfer, hold and sell until the `with` block ends."""

    def __init__(self, tally):
        self.tally = tally
        self.rounds = []
        self.sold = []
        self.is_closing = threading.Event()

    def __enter__(self):
        self.tally.incr("c.stock", STOCK)
        self.watch = self.tally.watch("c.visits")
        self.pool = ThreadPoolExecutor(12)
        self.workers = [self.pool.submit(self.work) for _ in range(12)]
        return self

    def work(self):
        while not self.is_closing.is_set():
            visit = self.tally.incr("c.visits")
            self.tally.batch({"c.from": -1, "c.to": 1})
            with self.tally.hold({"c.credits": -5}, ttl=600) as hold:
                hold.settle({"c.credits": -2})
            with suppress(tallystream.OutOfBounds):
                self.sold.append(self.tally.incr("c.stock", -1, min=0).val)
            self.tally.value("c.visits")
            self.rounds.append(visit.val)

    def progress(self):
        """Waits for more rounds than the threads could have had under way."""
        goal = len(self.rounds) + 60
        wait_until(lambda: len(self.rounds) >= goal or any(work.done() for work in self.workers))

    def __exit__(self, *_):
        self.is_closing.set()
        self.pool.shutdown()
        for worker in self.workers:
            worker.result()


@contextmanager
def killed(node):
    kill(node)
    yield


class Failover(unittest.TestCase):
    def setUp(self):
        self.cluster = self.enterContext(DevCluster())
        self.cluster.tally("stream", "add", "C", "--subjects", "c.>", "--counter")
        self.leader = self.cluster.leader("C")
        self.follower = next(node for node in self.cluster.nodes if node is not self.leader)

    def check_shop(self, first_node, fault):
        tally = self.enterContext(tallystream.Client(self.cluster.addresses_from(first_node)))
        with Shop(tally) as shop:
            shop.progress()
            with fault:
                shop.progress()
            shop.progress()

        count = len(shop.rounds)
        each_value = list(range(1, count + 1))
        self.assertEqual(sorted(shop.rounds), each_value)
        self.assertEqual([shop.watch.next(PATIENCE).val for _ in each_value], each_value)
        self.assertEqual(sorted(shop.sold), list(range(STOCK)))
        self.assertEqual(
            {counter.subject: counter.val for counter in tally.counters("c.>")},
            {
                "c.visits": count,
                "c.from": -count,
                "c.to": count,
                "c.credits": -2 * count,
                "c.stock": 0,
            },
        )

    def test_the_leader_is_killed(self):
        self.check_shop(self.leader, killed(self.leader))

    def test_the_leader_is_paused(self):
        self.check_shop(self.leader, paused(self.leader))

    def test_the_leader_behind_the_clients_node_is_paused(self):
        self.check_shop(self.follower, paused(self.leader))

    def test_the_clients_follower_is_paused(self):
        self.check_shop(self.follower, paused(self.follower))

    def test_tasks_count_once_while_the_leader_is_paused_and_then_another_killed(self):
        values = []

        async def run():
            async with tallystream.AsyncClient(self.cluster.addresses_from(self.leader)) as tally:
                is_done = False

                async def count():
                    while not is_done:
                        values.append((await tally.incr("c.a")).val)

                async def progress():
                    goal = len(values) + 5000
                    await asyncio.to_thread(wait_until, lambda: len(values) >= goal)

                async with asyncio.TaskGroup() as tasks:
                    for _ in range(500):
                        tasks.create_task(count())
                    await progress()
                    with paused(self.leader):
                        await progress()
                    await progress()
                    kill(await asyncio.to_thread(self.cluster.leader, "C"))
                    await progress()
                    is_done = True
                return await tally.value("c.a")

        total = asyncio.run(run())
        self.assertEqual(sorted(values), list(range(1, total + 1)))

    def test_a_per_node_stream_goes_on_at_another_node(self):
        self.cluster.tally(
            "stream", "add", "P", "--subjects", "p.>", "--counter", "--counter-mode", "per_node"
        )
        tally = self.enterContext(tallystream.Client(self.cluster.addresses_from(self.follower)))
        tally.incr("p.before")
        kill(self.follower)
        # A read finds the node dead. A write could not tell whether that node had counted it.
        tally.value("c.a")
        self.assertEqual(tally.incr("p.after").val, 1)

    def test_a_stream_without_a_quorum_holds_up_no_other(self):
        self.cluster.tally(
            "stream", "add", "R", "--subjects", "r.>", "--counter", "--replicas", "1"
        )
        lone = self.cluster.leader("R")
        others = self.cluster.addresses_from(lone)[1:]

        async def run():
            async with tallystream.AsyncClient(others, timeout=10 * PATIENCE) as tally:
                stuck = asyncio.create_task(tally.incr("r.a"))
                await asyncio.sleep(0)
                added = await asyncio.wait_for(tally.incr("c.a"), PATIENCE)
                stuck.cancel()
                return added.val

        kill(lone)
        self.assertEqual(asyncio.run(run()), 1)

    def test_an_unknown_outcome_is_told_from_a_call_that_was_not_applied(self):
        tally = self.enterContext(tallystream.Client(self.leader["address"], timeout=4))
        tally.incr("c.a")
        with paused(self.leader):
            self.assertRaises(tallystream.OutcomeUnknown, tally.incr, "c.a")
            self.assertRaises(tallystream.Unavailable, tally.value, "c.a")

        kill(self.leader)
        stranger = self.enterContext(tallystream.Client(self.leader["address"]))
        self.assertRaisesRegex(
            tallystream.Unavailable, self.leader["address"], stranger.incr, "c.a"
        )
