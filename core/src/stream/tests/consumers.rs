//! What the model leaves out of consumers: timers, events, lost deliveries, updates, and large
//! numbers.

use tallystream_proto::v1::{
    AckPolicy, ConsumerEvent, ConsumerEventKind, DeliverPolicy, Reader, ReplayPolicy, Retention,
    WatchConsumerEventsRequest,
};

use super::*;
use crate::{
    machine::PLAN_BYTES,
    stream::bounds::{EVENTS_KEPT, READER_PRESENCE},
};

const SECOND: Duration = Duration::from_secs(1);

fn worker() -> ConsumerConfig {
    ConsumerConfig {
        name: "W".into(),
        ..ConsumerConfig::default()
    }
}

fn filtered(filter: &str) -> ConsumerConfig {
    ConsumerConfig {
        filter_subjects: vec![filter.into()],
        ..worker()
    }
}

fn stream(retention: Retention) -> Bench {
    Bench::new(StreamConfig {
        retention: retention.into(),
        ..settings(false)
    })
}

fn update(config: ConsumerConfig) -> Kind {
    Kind::PutConsumer(peer::PutConsumer {
        config: Some(config),
        may_create: false,
        may_update: true,
    })
}

impl Bench {
    /// The sequence and the delivery count of each delivery.
    fn deliveries(&mut self, fetch: Kind) -> Vec<(u64, u64)> {
        let deliveries = self.run(fetch).unwrap().deliveries.into_iter();
        deliveries
            .map(|delivery| (delivery.message.unwrap().seq, delivery.deliveries))
            .collect()
    }

    fn events(&self) -> Vec<ConsumerEvent> {
        let ask = |after| {
            let request = WatchConsumerEventsRequest {
                consumer: Some(named("W")),
                after: Some(after),
            };
            self.ask(query::Kind::Events(request))
                .events
                .filter(|page| !page.events.is_empty())
        };
        std::iter::successors(ask(0), |page| ask(page.after))
            .flat_map(|page| page.events)
            .collect()
    }
}

#[test]
fn an_ephemeral_consumer_outlives_its_readers_and_an_election_by_its_threshold() {
    let mut bench = stream(Retention::Interest);
    let name = bench
        .run(create(ConsumerConfig::default()))
        .unwrap()
        .consumer;
    bench.write(plain("p", "")).unwrap();
    for _ in 0..10 {
        bench.wait(READER_PRESENCE + 4 * SECOND);
        bench.run(fetch(&name, 0)).unwrap();
    }
    bench.now += 3_600_000_000_000;
    bench.leading_since = bench.now;
    bench.wait(4 * SECOND);
    assert_eq!(
        (bench.state().consumer_count, bench.state().messages),
        (1, 1)
    );
    bench.wait(READER_PRESENCE + SECOND);
    assert_eq!(
        (
            bench.state().consumer_count,
            bench.state().messages,
            bench.wake_at
        ),
        (0, 0, None)
    );
}

#[test]
fn deliveries_that_did_not_arrive_are_taken_back_and_not_counted() {
    let mut bench = stream(Retention::Limits);
    bench.fill(4, |_| plain("p", ""));
    bench
        .run(create(ConsumerConfig {
            max_deliver: 1,
            ..worker()
        }))
        .unwrap();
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
    assert_eq!(
        bench
            .events()
            .iter()
            .map(|event| event.stream_seq)
            .collect::<Vec<_>>(),
        [1, 4]
    );
}

#[test]
fn a_nak_for_an_earlier_delivery_and_an_ack_for_an_earlier_consumer_do_nothing() {
    let mut bench = stream(Retention::Workqueue);
    bench.write(plain("p", "")).unwrap();
    let old = bench.run(create(worker())).unwrap().number;
    bench.run(Kind::DeleteConsumer(named("W"))).unwrap();
    bench.run(create(worker())).unwrap();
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
        Kind::Acknowledge(AcknowledgeRequest {
            consumer: Some(ConsumerRef { id, ..named("W") }),
            acks,
            reader: None,
        })
    };
    bench.run(send(0, AckKind::Nak)).unwrap();
    assert_eq!(
        reason(bench.run(send(old, AckKind::Ack))),
        Reason::ConsumerNotFound
    );
    assert_eq!(
        (bench.deliveries(fetch("W", 1)), bench.state().messages),
        (vec![], 1)
    );
}

#[test]
fn a_share_of_acks_is_sampled_and_only_the_latest_events_are_kept() {
    let mut bench = stream(Retention::Limits);
    bench.fill(50_000, |_| plain("p", ""));
    bench
        .run(create(ConsumerConfig {
            sample_percent: 40,
            max_deliver: 1,
            ..worker()
        }))
        .unwrap();
    for first in (1..49_000).step_by(1000) {
        assert_eq!(bench.deliveries(fetch("W", 1000)).len(), 1000);
        bench
            .run(answer("W", first..first + 1000, AckKind::Ack))
            .unwrap();
    }
    // Nobody reads any more, and the notice still comes.
    bench.deliveries(fetch("W", 1));
    bench.wait(30 * SECOND);
    let mut events = bench.events();
    let notice = events.pop().unwrap();
    assert_eq!(
        (notice.kind(), notice.stream_seq, notice.number),
        (ConsumerEventKind::MaxDeliveries, 49_001, 19_601)
    );
    assert!(
        (EVENTS_KEPT..EVENTS_KEPT + 64).contains(&(events.len() as u64)),
        "{}",
        events.len()
    );
    assert!(
        events
            .iter()
            .rev()
            .zip((0..=19_600).rev())
            .all(|(event, number)| event.number == number)
    );

    bench.run(Kind::DeleteConsumer(named("W"))).unwrap();
    bench.run(purge("", 0, 0)).unwrap();
    assert_eq!(bench.rows.by_key.len(), 1);
}

#[test]
fn original_replay_keeps_the_gaps_also_after_a_pause_and_ends_with_the_stored_messages() {
    let mut bench = stream(Retention::Limits);
    for _ in 0..3 {
        bench.write(plain("p", "")).unwrap();
        bench.wait(10 * SECOND);
    }
    let replay = ConsumerConfig {
        replay_policy: ReplayPolicy::Original.into(),
        ack_policy: AckPolicy::None.into(),
        ..worker()
    };
    bench.run(create(replay)).unwrap();
    bench.write(plain("p", "")).unwrap();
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
    let mut bench = stream(Retention::Interest);
    assert_eq!(
        reason(bench.run(update(worker()))),
        Reason::ConsumerNotFound
    );
    bench.run(create(worker())).unwrap();
    bench.fill(6, |nth| plain(["a", "b"][nth % 2], ""));
    bench.deliveries(fetch("W", 2));
    bench
        .run(update(ConsumerConfig {
            max_deliver: 1,
            ..filtered("b")
        }))
        .unwrap();
    assert_eq!(
        bench
            .scan(">", false)
            .iter()
            .map(|message| message.seq)
            .collect::<Vec<_>>(),
        [1, 2, 4, 6]
    );
    bench.wait(30 * SECOND);
    assert_eq!(
        (bench.events().len(), bench.deliveries(fetch("W", 9))),
        (2, vec![(4, 1), (6, 1)])
    );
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
    let mut bench = stream(Retention::Limits);
    bench.fill(200_000, |nth| {
        plain(
            if nth % 60_000 == 0 {
                "rare.x"
            } else {
                "common"
            },
            "",
        )
    });
    bench.run(create(filtered("rare.*"))).unwrap();
    assert_eq!(bench.consumer("W").num_pending, 4);
    let (mut pending, mut fetches) = (Vec::new(), 0);
    loop {
        let outcome = bench.run(fetch("W", 10)).unwrap();
        pending.extend(
            outcome
                .deliveries
                .iter()
                .map(|delivery| delivery.pending.min(1)),
        );
        fetches += 1;
        if !outcome.has_more {
            break;
        }
    }
    assert!(
        pending == [1, 1, 1, 0] && fetches > 3,
        "{pending:?} in {fetches}"
    );

    bench.run(purge("rare.x", 0, 0)).unwrap();
    let last = ConsumerConfig {
        name: "L".into(),
        deliver_policy: DeliverPolicy::Last.into(),
        ..filtered("rare.*")
    };
    bench.run(create(last)).unwrap();
    assert_eq!(bench.consumer("L").delivered.unwrap().stream_seq, 200_000);
}

#[test]
fn one_ack_for_very_many_frees_them_over_several_entries() {
    let mut bench = stream(Retention::Interest);
    bench
        .run(create(ConsumerConfig {
            ack_policy: AckPolicy::All.into(),
            max_ack_pending: -1,
            ..worker()
        }))
        .unwrap();
    bench.fill(40_000, |nth| plain(&format!("p.{nth}"), ""));
    while !bench.deliveries(fetch("W", 1000)).is_empty() {}
    bench.entries.clear();
    bench.run(answer("W", [39_999], AckKind::Ack)).unwrap();
    assert_eq!(bench.state().messages, 1);
    assert!(bench.entries.len() > 1 && bench.entries.iter().all(|bytes| *bytes < 2 * PLAN_BYTES));
}

#[test]
fn stragglers_share_their_rows() {
    let mut bench = stream(Retention::Limits);
    bench.fill(20_000, |_| plain("p", ""));
    bench.run(create(worker())).unwrap();
    let rows = bench.rows.by_key.len();
    for first in (1..20_000).step_by(500) {
        bench.deliveries(fetch("W", 500));
        bench
            .run(answer("W", first + 1..first + 500, AckKind::Ack))
            .unwrap();
    }
    assert_eq!(
        (
            bench.consumer("W").num_ack_pending,
            bench.rows.by_key.len() - rows
        ),
        (40, 2)
    );
}

#[test]
fn readers_that_have_stopped_cost_a_write_nothing() {
    let costs = [0, 300].map(|consumers| {
        let mut bench = stream(Retention::Limits);
        bench.fill(10, |_| plain("p", ""));
        for name in (0..consumers).map(|nth| format!("C{nth}")) {
            bench
                .run(create(ConsumerConfig {
                    name: name.clone(),
                    ..worker()
                }))
                .unwrap();
            bench.deliveries(fetch(&name, 5));
        }
        bench.rows.reads.set(0);
        bench.write(plain("p", "")).unwrap();
        (bench.rows.reads.get(), bench.entries.pop().unwrap() / 64)
    });
    assert!(
        costs[1].0 == costs[0].0 && costs[1].1 <= costs[0].1 + 1,
        "{costs:?}"
    );
}

#[test]
fn invalid_consumers_are_refused_by_name() {
    let mut bench = stream(Retention::Limits);
    for (config, cause) in [
        (
            ConsumerConfig {
                name: "a.b".into(),
                ..worker()
            },
            "consumer name",
        ),
        (
            ConsumerConfig {
                ack_wait: -1,
                ..worker()
            },
            "ack_wait",
        ),
        (
            ConsumerConfig {
                inactive_threshold: -1,
                ..worker()
            },
            "inactive_threshold",
        ),
        (
            ConsumerConfig {
                max_deliver: -2,
                ..worker()
            },
            "max_deliver",
        ),
        (
            ConsumerConfig {
                max_ack_pending: -2,
                ..worker()
            },
            "max_ack_pending",
        ),
        (
            ConsumerConfig {
                sample_percent: 101,
                ..worker()
            },
            "100 percent",
        ),
        (
            ConsumerConfig {
                ack_policy: 9,
                ..worker()
            },
            "ack_policy",
        ),
        (
            ConsumerConfig {
                description: "d".repeat(40_000),
                ..worker()
            },
            "larger than",
        ),
        (
            ConsumerConfig {
                filter_subjects: (0..257).map(|nth| nth.to_string()).collect(),
                ..worker()
            },
            "256 filters",
        ),
        (filtered("a..b"), "empty token"),
    ] {
        let refusal = bench.run(create(config)).unwrap_err();
        assert!(
            refusal.reason() == Reason::InvalidConsumerConfig && refusal.message.contains(cause),
            "{refusal}"
        );
    }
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
        bench
            .run(create(ConsumerConfig {
                name: name.clone(),
                ..worker()
            }))
            .unwrap();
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
    let mut bench = stream(Retention::Workqueue);
    bench.run(create(filtered("a"))).unwrap();
    assert_eq!(
        reason(bench.run(update(filtered("*")))),
        Reason::InvalidConsumerConfig
    );
}

#[test]
fn a_fetch_stops_at_the_first_message_beyond_its_budget() {
    let mut bench = stream(Retention::Limits);
    bench.fill(3, |nth| plain("p", vec![0; [9, 99, 9][nth]]));
    bench.run(create(worker())).unwrap();
    for (bytes, count, is_over_budget) in [(14, 0, true), (119, 1, true), (120, 2, false)] {
        let budget = Some(peer::ByteBudget { bytes, overhead: 5 });
        let fetch = peer::Fetch {
            consumer: Some(named("W")),
            batch: 9,
            reader: None,
            budget,
        };
        let outcome = bench.run(Kind::Fetch(fetch)).unwrap();
        assert_eq!(
            (outcome.deliveries.len(), outcome.is_over_budget),
            (count, is_over_budget),
            "{bytes}"
        );
    }
}

#[test]
fn an_ack_from_an_earlier_life_of_the_stream_does_nothing() {
    let mut bench = stream(Retention::Workqueue);
    bench.write(plain("p", "")).unwrap();
    let stored_at = bench.now;
    bench.wait(SECOND);
    bench.run(create(worker())).unwrap();
    bench.deliveries(fetch("W", 1));
    for (time_unix_nanos, left) in [(stored_at - 1, 1), (stored_at, 0)] {
        let acks = vec![Acknowledgement {
            stream_seq: 1,
            time_unix_nanos,
            ..Acknowledgement::default()
        }];
        bench
            .run(Kind::Acknowledge(AcknowledgeRequest {
                consumer: Some(named("W")),
                acks,
                reader: None,
            }))
            .unwrap();
        assert_eq!(bench.state().messages, left);
    }
}
