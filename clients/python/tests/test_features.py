"""Each feature of the plain client, and so of the async one under it, on three healthy nodes."""

import pickle
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime

import tallystream
from dev_cluster import PATIENCE, DevCluster, wait_until
from secured_node import SecuredNode
from tallystream import Increment


def setUpModule():
    global cluster, tally
    cluster = unittest.enterModuleContext(DevCluster())
    tally = unittest.enterModuleContext(tallystream.Client(cluster.server, timeout=PATIENCE))
    tally.create_stream("C", "c.>", counter=True, windows=["day", "month:5y"])


class Counters(unittest.TestCase):
    def test_amounts_are_whole_and_of_any_size(self):
        self.assertIsNone(tally.get("c.size"))
        self.assertEqual(tally.incr("c.size").val, 1)
        self.assertTrue(tally.incr("c.size", 10**19_000).val == 10**19_000 + 1)
        self.assertEqual(tally.incr("c.size", -(10**19_000)).val, 1)
        with self.assertRaisesRegex(TypeError, "smallest unit"):
            tally.incr("c.size", 1.5)

    def test_a_batch_whose_answers_do_not_fit_in_one_response_counts_once(self):
        start = tally.incr("c.long", 10**19_000).val
        with ThreadPoolExecutor(400) as pool:
            values = pool.map(lambda _: tally.incr("c.long").val - start, range(400))
        self.assertEqual(sorted(values), list(range(1, 401)))

    def test_an_id_counts_once_and_cannot_be_reused(self):
        first = tally.incr("c.id", 5, msg_id="a")
        repeat = tally.incr("c.id", 5, msg_id="a")
        self.assertEqual((repeat.val, repeat.seq, repeat.duplicate), (5, first.seq, True))
        with self.assertRaises(tallystream.NotApplied) as refused:
            tally.incr("c.id", 6, msg_id="a")
        self.assertEqual(refused.exception.reason, "ID_REUSED")

    def test_a_term_that_would_be_dropped_is_refused(self):
        for terms in [{"limit": "1/day"}, {"msg_id": ""}, {"time": datetime(2025, 1, 1)}]:
            with self.assertRaises((TypeError, ValueError)):
                tally.incr("c.dropped", **terms)
        self.assertEqual(tally.value("c.dropped"), 0)

    def test_a_refusal_has_its_facts_singly_and_in_a_batch(self):
        terms = {"limits": "9/since:2025-01-01", "rates": "3/1000h"}
        added = tally.incr("c.limited", 2, **terms)
        self.assertEqual([state.remaining for state in added.limits], [7, 1])
        self.assertEqual(tally.dry_run({"c.limited": 1}, **terms)[0].val, 3)

        for call in [
            lambda **terms: tally.incr("c.limited", 2, **terms),
            lambda **terms: tally.batch([Increment("c.other"), Increment("c.limited", 2, **terms)]),
        ]:
            with self.assertRaises(tallystream.LimitExceeded) as limited:
                call(**terms)
            refusal = pickle.loads(pickle.dumps(limited.exception))
            self.assertEqual((refusal.subject, refusal.limits[1].remaining), ("c.limited", 1))
            self.assertAlmostEqual(refusal.retry_after, 1_200_000, delta=1000)

            with self.assertRaises(tallystream.OutOfBounds) as bounded:
                call(max=3)
            self.assertEqual(bounded.exception.val, 2)
        self.assertEqual(tally.value("c.other"), 0)

    def test_set_reset_and_delete(self):
        self.assertEqual(tally.set("c.set", 7, if_value=0), 0)
        with self.assertRaises(tallystream.Conflict) as refused:
            tally.set("c.set", 8, if_value=0)
        self.assertEqual(refused.exception.val, 7)
        self.assertEqual(tally.reset("c.set"), 7)
        tally.delete("c.set")
        self.assertEqual(tally.counters("c.set"), [])

    def test_sums_by_customer_and_day_and_a_closed_month(self):
        tally.create_stream("BILL", "bill.*.*", counter=True, windows="day")
        ann = tallystream.escape("ann@example.com")
        for customer, day, amount in [(ann, 1, 1), (ann, 2, 20), ("bob", 2, 300)]:
            tally.incr(f"bill.{customer}.api", amount, time=datetime(2025, 1, day, 9, tzinfo=UTC))

        january = {"start": date(2025, 1, 1), "end": "2025-02-01"}
        rows = tally.sum("bill.>", **january, group_by=2).rows
        named = [(tallystream.unescape(row.group), row.val) for row in rows]
        self.assertEqual(named, [("ann@example.com", 21), ("bob", 300)])
        busiest = tally.sum("bill.>", **january, by="day", top=1)
        self.assertEqual(busiest.total, 321)
        self.assertEqual(busiest.rows[0].start, datetime(2025, 1, 2, tzinfo=UTC))

        tally.close_period("BILL", date(2025, 2, 1))
        with self.assertRaises(tallystream.NotApplied) as refused:
            tally.incr("bill.bob.api", time="2025-01-03T00:00:00Z")
        self.assertEqual(refused.exception.reason, "PERIOD_CLOSED")

    def test_escaping_is_that_of_the_command_line(self):
        for text in ["a.b", "ü *>", "~_-%", "!'()"]:
            token = cluster.tally("subject", "escape", text)["token"]
            self.assertEqual(tallystream.escape(text), token)
            self.assertEqual(tallystream.unescape(token), text)

    def test_a_subject_is_followed_to_its_new_stream(self):
        tally.create_stream("OLD", "moved.*", counter=True)
        self.assertEqual(tally.incr("moved.a").stream, "OLD")
        cluster.tally("stream", "edit", "OLD", "--subjects", "elsewhere")
        tally.create_stream("NEW", "moved.*", counter=True)
        self.assertEqual(tally.incr("moved.a").stream, "NEW")

        cluster.tally("stream", "rm", "NEW")
        tally.create_stream("NEW", "moved.*", counter=True)
        self.assertEqual(tally.batch({"moved.a": 5})[0].val, 5)
        cluster.tally("stream", "rm", "NEW")
        # A write that meets the stream while its replicas stop has an unknown outcome. After this
        # read, the client's node knows that the stream is gone.
        self.assertRaises(tallystream.NotFound, tally.get, "moved.a")
        self.assertRaises(tallystream.NotFound, tally.incr, "moved.a")

    def test_a_watch_gives_the_present_and_then_each_value_until_it_is_closed(self):
        tally.incr("c.watch.a", 3)
        with tally.watch("c.watch.*") as watch:
            self.assertEqual([counter.val for counter in watch.initial()], [3])
            self.assertIsNone(watch.next(timeout=0.01))
            tally.batch([Increment("c.watch.a"), Increment("c.watch.a")])
            self.assertEqual([watch.next().val, watch.next().val], [4, 5])
            threading.Timer(0.05, watch.close).start()
            self.assertEqual(list(watch), [])


class Holds(unittest.TestCase):
    def test_a_block_settles_unless_it_raises(self):
        tally.incr("c.credits", 100)
        with self.assertRaises(ZeroDivisionError), tally.hold({"c.credits": -30}, ttl=600) as hold:
            self.assertEqual(tally.get("c.credits").held, -30)
            raise ZeroDivisionError
        self.assertEqual((hold.state, tally.value("c.credits")), ("released", 100))

        with tally.hold({"c.credits": -30}, ttl=600, min=0) as hold:
            self.assertRaises(tallystream.OutOfBounds, tally.hold, {"c.credits": -71}, 600, min=0)
        self.assertEqual((hold.state, tally.value("c.credits")), ("settled", 70))

        with tally.hold({"c.credits": -30}, ttl=600) as hold:
            hold.settle({"c.credits": -5, "c.earned": 5})
        self.assertEqual((tally.value("c.credits"), tally.value("c.earned")), (65, 5))

    def test_another_caller_ends_it_and_its_id_starts_no_second_block(self):
        hold = tally.hold({"c.stock": -1}, ttl=600, id="cart/7")
        deadline = hold.expires_at
        hold.extend(1200)
        self.assertGreater(hold.expires_at, deadline)
        self.assertIn("cart/7", [hold.id for hold in tally.holds("C")])
        tally.get_hold("C", "cart/7").release()

        with self.assertRaises(tallystream.HoldEnded) as ended:
            hold.settle()
        self.assertEqual(ended.exception.state, "released")
        with (
            self.assertRaises(tallystream.HoldEnded),
            tally.hold({"c.stock": -1}, 600, id="cart/7"),
        ):
            self.fail("the block ran without a hold")


class Keys(unittest.TestCase):
    def setUp(self):
        self.bucket = tally.create_bucket(self._testMethodName, history=4)

    def test_conditions_and_markers(self):
        bucket = self.bucket
        with bucket.watch() as watch:
            first = bucket.put("a/b.c", "ü", if_absent=True)
            self.assertRaises(tallystream.Conflict, bucket.put, "a/b.c", b"", if_absent=True)
            second = bucket.put("a/b.c", b"\xff", if_revision=first)
            self.assertRaises(tallystream.Conflict, bucket.delete, "a/b.c", if_revision=first)
            self.assertEqual(bucket.entries(), [bucket.get("a/b.c")])
            self.assertEqual((bucket.get("a/b.c").value, second), (b"\xff", 2))
            bucket.delete("a/b.c")
            self.assertIsNone(bucket.get("a/b.c"))
            while (entry := watch.next()).revision < 3:
                self.assertEqual(entry.operation, "PUT")
            self.assertEqual(entry.operation, "DEL")

    def test_a_bad_key_fails_only_its_own_call(self):
        self.bucket.put("large", bytes(600_000))
        with ThreadPoolExecutor(20) as pool:
            gets = [pool.submit(self.bucket.get, key) for key in ["large", "no key"] * 10]
        self.assertEqual({len(get.result().value) for get in gets[::2]}, {600_000})
        self.assertEqual({get.exception().reason for get in gets[1::2]}, {"INVALID_KEY"})

    def test_a_key_expires(self):
        self.assertRaises(ValueError, self.bucket.put, "k", "v", ttl=0)
        self.bucket.put("k", "v", ttl=0.2)
        wait_until(lambda: self.bucket.get("k") is None)

    def test_a_lock_has_one_holder_at_a_time(self):
        self.bucket.put("count", "0")

        def add_one(_):
            with self.bucket.lock("lock", ttl=PATIENCE) as lock:
                self.bucket.put("count", str(int(self.bucket.get("count").value) + 1))
                return lock.fence

        with ThreadPoolExecutor(5) as pool:
            fences = set(pool.map(add_one, range(20)))
        self.assertEqual((self.bucket.get("count").value, len(fences)), (b"20", 20))

    def test_a_lock_is_renewed_and_says_when_it_was_lost(self):
        with self.assertRaises(tallystream.Conflict), self.bucket.lock("lock", ttl=5) as lock:
            wait_until(lambda: self.bucket.get("lock").revision > lock.fence)
            self.assertTrue(lock.is_held)
            self.assertRaises(tallystream.Conflict, self.bucket.lock, "lock", wait=0.05)
            self.bucket.delete("lock")
            wait_until(lambda: not lock.is_held)


class Consumers(unittest.TestCase):
    def test_a_job_is_delivered_until_it_is_acknowledged(self):
        tally.create_stream("JOBS", "jobs.*", retention="workqueue")
        consumer = tally.create_consumer("JOBS", "W", ack_wait=600, max_deliver=5)
        self.assertEqual(consumer.fetch(), [])
        self.assertEqual(tally.publish("jobs.a", "print", headers={"To": "ann"}).seq, 1)

        [first] = consumer.fetch(10, wait=PATIENCE)
        self.assertEqual((first.body, first.headers), (b"print", (("To", "ann"),)))
        consumer.nak(first)
        second = next(iter(tally.consumer("JOBS", "W")))
        self.assertEqual(second.deliveries, 2)
        consumer.ack(second)
        self.assertEqual(cluster.tally("stream", "info", "JOBS")["state"]["messages"], 0)

    def test_a_terminated_job_becomes_a_dead_letter(self):
        tally.create_stream("MAIL", "mail.*", retention="workqueue")
        tally.create_stream("FAILED", "failed.*")
        consumer = tally.create_consumer("MAIL", "W", backoff=[600, 900], dead_letter="failed.mail")
        shown = cluster.tally("consumer", "info", "MAIL", "W")["config"]
        self.assertEqual(shown["backoff"], [600 * 10**9, 900 * 10**9])

        tally.publish("mail.a", "hello")
        [job] = consumer.fetch(wait=PATIENCE)
        self.assertRaises(tallystream.NotApplied, consumer.term, job, reason="two\nlines")
        consumer.term(job, reason="no address")
        [letter] = tally.create_consumer("FAILED", "R").fetch(wait=PATIENCE)
        self.assertEqual(letter.body, b"hello")
        self.assertIn(("Tally-Dead-Letter-Reason", "no address"), letter.headers)


class Connecting(unittest.TestCase):
    def test_with_tls_and_a_token(self):
        with SecuredNode() as node:
            with tallystream.Client(node.server, token=node.admin_token, tls_ca=node.ca) as admin:
                admin.create_stream("C", "c.>", counter=True)
                self.assertEqual(admin.incr("c.a").val, 1)
            with tallystream.Client(node.server, tls_ca=node.ca) as stranger:
                with self.assertRaises(tallystream.NotApplied) as refused:
                    stranger.incr("c.a")
                self.assertEqual(refused.exception.reason, "UNAUTHENTICATED")

    def test_a_malformed_address_is_refused(self):
        for servers in ["localhost", "http://localhost:1", "a:1,", []]:
            self.assertRaises(ValueError, tallystream.Client, servers)
