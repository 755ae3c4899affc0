//! What the model leaves out of consumers: timers, events, lost deliveries, updates, and large
//! numbers.

use tallystream_proto::v1::{
    AckPolicy, ConsumerEvent, ConsumerEventKind, DeliverPolicy, Reader, ReplayPolicy,
    WatchConsumerEventsRequest,
};

use super::*;
use crate::{
    machine::PLAN_BYTES,
    stream::bounds::{EVENTS_KEPT, READER_PRESENCE},
};

fn filtered(filter: &str) -> ConsumerConfig {
    ConsumerConfig {
        filter_subjects: vec![filter.into()],
        ..worker()
    }
}

impl Bench {
    /// All events that the consumer `W` still has.
    fn events(&self) -> Vec<ConsumerEvent> {
        let mut events = Vec::new();
        let mut after = 0;
        loop {
            let request = WatchConsumerEventsRequest {
                consumer: Some(named("W")),
                after: Some(after),
            };
            let page = self.ask(query::Kind::Events(request)).events.unwrap();
            if page.events.is_empty() {
                return events;
            }
            after = page.after;
            events.extend(page.events);
        }
    }

    /// Adds a consumer with the default settings.
    fn add_consumer(&mut self, name: &str) {
        self.must_run(create(ConsumerConfig {
            name: name.into(),
            ..worker()
        }));
    }
}

#[test]
fn an_ephemeral_consumer_outlives_its_readers_and_an_election_by_its_threshold() {
    let mut bench = Bench::retaining(Retention::Interest);
    let name = bench.must_run(create(ConsumerConfig::default())).consumer;
    bench.must_write(plain("p", ""));
    for _ in 0..10 {
        bench.wait(READER_PRESENCE + 4 * SECOND);
        bench.must_run(fetch(&name, 0));
    }
    bench.now += 3_600_000_000_000;
    bench.leading_since = bench.now;
    bench.wait(4 * SECOND);
    assert_eq!(bench.state().consumer_count, 1);
    assert_eq!(bench.state().messages, 1);

    bench.wait(READER_PRESENCE + SECOND);
    assert_eq!(bench.state().consumer_count, 0);
    assert_eq!(bench.state().messages, 0);
    assert_eq!(bench.wake_at, None);
}

#[test]
fn deliveries_that_did_not_arrive_are_taken_back_and_not_counted() {
    let mut bench = Bench::retaining(Retention::Limits);
    bench.fill(4, |_| plain("p", ""));
    bench.must_run(create(ConsumerConfig {
        max_deliver: 1,
        ..worker()
    }));
    let fetch_as = |id, batch, received| {
        Kind::Fetch(peer::Fetch {
            consumer: Some(named("W")),
            batch,
            reader: Some(Reader { id, received }),
            budget: None,
        })
    };
    assert_eq!(
        bench.deliveries(fetch_as(7, 3, None)),
        [(1, 1), (2, 1), (3, 1)]
    );
    assert_eq!(bench.deliveries(fetch_as(8, 1, Some(0))), [(4, 1)]);

    // Their time runs out while there is no leader.
    bench.now += 60_000_000_000;
    bench.leading_since = bench.now;
    assert_eq!(bench.deliveries(fetch_as(7, 9, Some(1))), [(2, 1), (3, 1)]);

    bench.wait(READER_PRESENCE);
    let given_up = Vec::from_iter(bench.events().iter().map(|event| event.stream_seq));
    assert_eq!(given_up, [1, 4]);
}

#[test]
fn a_nak_for_an_earlier_delivery_and_an_ack_for_an_earlier_consumer_do_nothing() {
    let mut bench = Bench::retaining(Retention::Workqueue);
    bench.must_write(plain("p", ""));
    let old = bench.must_run(create(worker())).number;
    bench.must_run(Kind::DeleteConsumer(named("W")));
    bench.must_run(create(worker()));
    bench.deliveries(fetch("W", 1));
    bench.wait(30 * SECOND);
    assert_eq!(bench.deliveries(fetch("W", 1)), [(1, 2)]);

    let send = |id, kind: AckKind| {
        let acks = vec![Acknowledgement {
            stream_seq: 1,
            kind: kind.into(),
            consumer_seq: 1,
            ..Default::default()
        }];
        acknowledge(ConsumerRef { id, ..named("W") }, acks)
    };
    bench.must_run(send(0, AckKind::Nak));
    assert_eq!(
        reason(bench.run(send(old, AckKind::Ack))),
        Reason::ConsumerNotFound
    );
    assert!(bench.deliveries(fetch("W", 1)).is_empty());
    assert_eq!(bench.state().messages, 1);
}

#[test]
fn a_share_of_acks_is_sampled_and_only_the_latest_events_are_kept() {
    let mut bench = Bench::retaining(Retention::Limits);
    bench.fill(50_000, |_| plain("p", ""));
    bench.must_run(create(ConsumerConfig {
        sample_percent: 40,
        max_deliver: 1,
        ..worker()
    }));
    for first in (1..49_000).step_by(1000) {
        assert_eq!(bench.deliveries(fetch("W", 1000)).len(), 1000);
        bench.must_run(answer("W", first..first + 1000, AckKind::Ack));
    }
    // Nobody reads any more, and the notice still comes.
    bench.deliveries(fetch("W", 1));
    bench.wait(30 * SECOND);
    let mut events = bench.events();
    let notice = events.pop().unwrap();
    assert_eq!(notice.kind(), ConsumerEventKind::MaxDeliveries);
    assert_eq!(notice.stream_seq, 49_001);
    assert_eq!(notice.number, 19_601);

    let kept = events.len() as u64;
    assert!((EVENTS_KEPT..EVENTS_KEPT + 64).contains(&kept), "{kept}");

    for (event, number) in events.iter().rev().zip((0..=19_600).rev()) {
        assert_eq!(event.number, number);
    }

    bench.must_run(Kind::DeleteConsumer(named("W")));
    bench.must_run(purge("", 0, 0));
    assert_eq!(bench.rows.by_key.len(), 1);
}

#[test]
fn original_replay_keeps_the_gaps_also_after_a_pause_and_ends_with_the_stored_messages() {
    let mut bench = Bench::retaining(Retention::Limits);
    for _ in 0..3 {
        bench.must_write(plain("p", ""));
        bench.wait(10 * SECOND);
    }
    let replay = ConsumerConfig {
        replay_policy: ReplayPolicy::Original.into(),
        ack_policy: AckPolicy::None.into(),
        ..worker()
    };
    bench.must_run(create(replay));
    bench.must_write(plain("p", ""));
    for (seconds, due) in [
        (0, vec![(1, 1)]),
        (9, vec![]),
        (60, vec![(2, 1)]),
        (9, vec![]),
        (1, vec![(3, 1), (4, 1)]),
    ] {
        bench.wait(seconds * SECOND);
        assert_eq!(
            bench.ask(query::Kind::Readiness(named("W"))).idle.is_some(),
            due.is_empty()
        );
        assert_eq!(bench.deliveries(fetch("W", 9)), due);
    }
}

#[test]
fn an_update_keeps_the_position_and_lets_go_of_what_it_no_longer_covers() {
    let mut bench = Bench::retaining(Retention::Interest);
    assert_eq!(
        reason(bench.run(update(worker()))),
        Reason::ConsumerNotFound
    );

    bench.must_run(create(worker()));
    bench.fill(6, |nth| plain(["a", "b"][nth % 2], ""));
    bench.deliveries(fetch("W", 2));
    bench.must_run(update(ConsumerConfig {
        max_deliver: 1,
        ..filtered("b")
    }));
    let stored = Vec::from_iter(bench.scan(">", false).iter().map(|message| message.seq));
    assert_eq!(stored, [1, 2, 4, 6]);

    bench.wait(30 * SECOND);
    assert_eq!(bench.events().len(), 2);
    assert_eq!(bench.deliveries(fetch("W", 9)), vec![(4, 1), (6, 1)]);

    let other_acks = ConsumerConfig {
        ack_policy: AckPolicy::All.into(),
        ..worker()
    };
    assert_eq!(
        reason(bench.run(update(other_acks))),
        Reason::InvalidConsumerConfig
    );
}

#[test]
fn a_long_backlog_is_searched_and_counted_in_steps_and_is_never_said_to_be_empty_too_soon() {
    let mut bench = Bench::retaining(Retention::Limits);
    bench.fill(200_000, |nth| match nth % 60_000 {
        0 => plain("rare.x", ""),
        _ => plain("common", ""),
    });
    bench.must_run(create(filtered("rare.*")));
    assert_eq!(bench.consumer("W").num_pending, 4);

    let mut pending = Vec::new();
    let mut fetches = 0;
    loop {
        let outcome = bench.must_run(fetch("W", 10));
        for delivery in &outcome.deliveries {
            pending.push(delivery.pending.min(1));
        }
        fetches += 1;
        if !outcome.has_more {
            break;
        }
    }
    assert_eq!(pending, [1, 1, 1, 0]);
    assert!(fetches > 3, "{fetches}");

    bench.must_run(purge("rare.x", 0, 0));
    let last = ConsumerConfig {
        name: "L".into(),
        deliver_policy: DeliverPolicy::Last.into(),
        ..filtered("rare.*")
    };
    bench.must_run(create(last));
    assert_eq!(bench.consumer("L").delivered.unwrap().stream_seq, 200_000);
}

#[test]
fn one_ack_for_very_many_frees_them_over_several_entries() {
    let mut bench = Bench::retaining(Retention::Interest);
    bench.must_run(create(ConsumerConfig {
        ack_policy: AckPolicy::All.into(),
        max_ack_pending: -1,
        ..worker()
    }));
    bench.fill(40_000, |nth| plain(&format!("p.{nth}"), ""));
    while !bench.deliveries(fetch("W", 1000)).is_empty() {}
    bench.entries.clear();
    bench.must_run(answer("W", [39_999], AckKind::Ack));
    assert_eq!(bench.state().messages, 1);
    assert!(bench.entries.len() > 1);
    assert!(bench.entries.iter().all(|bytes| *bytes < 2 * PLAN_BYTES));
}

#[test]
fn stragglers_share_their_rows() {
    let mut bench = Bench::retaining(Retention::Limits);
    bench.fill(20_000, |_| plain("p", ""));
    bench.must_run(create(worker()));
    let rows = bench.rows.by_key.len();
    for first in (1..20_000).step_by(500) {
        bench.deliveries(fetch("W", 500));
        bench.must_run(answer("W", first + 1..first + 500, AckKind::Ack));
    }
    assert_eq!(bench.consumer("W").num_ack_pending, 40);
    assert_eq!(bench.rows.by_key.len() - rows, 2);
}

/// The rows that one write reads and the size of its entry, in a stream with so many `consumers`
/// that have stopped halfway.
fn cost_of_a_write(consumers: usize) -> (usize, usize) {
    let mut bench = Bench::retaining(Retention::Limits);
    bench.fill(10, |_| plain("p", ""));
    for nth in 0..consumers {
        let name = format!("C{nth}");
        bench.add_consumer(&name);
        bench.deliveries(fetch(&name, 5));
    }

    bench.rows.reads.set(0);
    bench.must_write(plain("p", ""));
    (bench.rows.reads.get(), bench.entries.pop().unwrap())
}

#[test]
fn readers_that_have_stopped_cost_a_write_nothing() {
    let (reads_alone, entry_bytes_alone) = cost_of_a_write(0);
    let (reads, entry_bytes) = cost_of_a_write(300);
    assert_eq!(reads, reads_alone);
    assert!(
        entry_bytes / 64 <= entry_bytes_alone / 64 + 1,
        "{entry_bytes} against {entry_bytes_alone}"
    );
}

#[test]
fn invalid_consumers_are_refused_by_name() {
    let mut bench = Bench::retaining(Retention::Limits);
    let mut check = |cause: &str, change: fn(&mut ConsumerConfig)| {
        let refusal = bench.run(create(changed(worker(), change))).unwrap_err();
        assert_eq!(refusal.reason(), Reason::InvalidConsumerConfig, "{refusal}");
        assert!(refusal.message.contains(cause), "{refusal}");
    };

    check("consumer name", |config| config.name = "a.b".into());
    check("ack_wait", |config| config.ack_wait = -1);
    check("inactive_threshold", |config| {
        config.inactive_threshold = -1
    });
    check("max_deliver", |config| config.max_deliver = -2);
    check("max_ack_pending", |config| config.max_ack_pending = -2);
    check("100 percent", |config| config.sample_percent = 101);
    check("ack_policy", |config| config.ack_policy = 9);
    check("larger than", |config| {
        config.description = "d".repeat(40_000)
    });
    check("256 filters", |config| {
        config.filter_subjects = (0..257).map(|nth| nth.to_string()).collect();
    });
    check("empty token", |config| *config = filtered("a..b"));
    assert!(bench.rows.by_key.is_empty());
}

#[test]
fn a_limit_does_not_rewrite_the_deliveries_of_readers_that_have_stopped() {
    let mut bench = Bench::new(StreamConfig {
        max_msgs: 200,
        ..settings(false)
    });
    bench.fill(200, |_| plain("p", ""));
    for name in (0..300).map(|nth| format!("C{nth}")) {
        bench.add_consumer(&name);
        bench.deliveries(fetch(&name, 200));
    }
    bench.entries.clear();
    bench.fill(50, |_| plain("p", ""));
    assert!(
        matches!(bench.entries[..], [bytes] if bytes < 8000),
        "{:?}",
        bench.entries
    );
    assert_eq!(bench.consumer("C7").num_ack_pending, 150);
}

#[test]
fn a_work_queues_consumer_cannot_widen_its_filter_past_jobs() {
    let mut bench = Bench::retaining(Retention::Workqueue);
    bench.must_run(create(filtered("a")));
    assert_eq!(
        reason(bench.run(update(filtered("*")))),
        Reason::InvalidConsumerConfig
    );
}

#[test]
fn a_fetch_stops_at_the_first_message_beyond_its_budget() {
    let mut bench = Bench::retaining(Retention::Limits);
    bench.fill(3, |nth| plain("p", vec![0; [9, 99, 9][nth]]));
    bench.must_run(create(worker()));
    for (bytes, count, is_over_budget) in [(14, 0, true), (119, 1, true), (120, 2, false)] {
        let budget = Some(peer::ByteBudget {
            counts_digits: false,
            bytes,
            overhead: 5,
        });
        let fetch = peer::Fetch {
            consumer: Some(named("W")),
            batch: 9,
            reader: None,
            budget,
        };
        let outcome = bench.must_run(Kind::Fetch(fetch));
        assert_eq!(outcome.deliveries.len(), count, "{bytes}");
        assert_eq!(outcome.is_over_budget, is_over_budget, "{bytes}");
    }
}

#[test]
fn an_ack_from_an_earlier_life_of_the_stream_does_nothing() {
    let mut bench = Bench::retaining(Retention::Workqueue);
    bench.must_write(plain("p", ""));
    let stored_at = bench.now;
    bench.wait(SECOND);
    bench.must_run(create(worker()));
    bench.deliveries(fetch("W", 1));
    for (time_unix_nanos, left) in [(stored_at - 1, 1), (stored_at, 0)] {
        let acks = vec![Acknowledgement {
            stream_seq: 1,
            time_unix_nanos,
            ..Acknowledgement::default()
        }];
        bench.must_run(acknowledge(named("W"), acks));
        assert_eq!(bench.state().messages, left);
    }
}
