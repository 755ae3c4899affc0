//! When a consumer delivers again, and when not at all: backoff, pauses, slow workers, and the
//! limits that its stream sets.

use tallystream_proto::v1::PauseConsumerRequest;

use super::*;
use crate::stream::{bounds::DELIVERY_PRESENCE_MAX, error_codes};

const MOMENT: Duration = Duration::from_millis(1);

/// A stream with one message, and the consumer `W` with these settings.
fn one_job(consumer: serde_json::Value) -> Bench {
    let mut bench = Bench::new(settings(false));
    bench.must_write(plain("p", ""));
    bench.must_run(create(worker_with(consumer)));
    bench
}

fn pause(until_unix_nanos: u64) -> Kind {
    Kind::PauseConsumer(PauseConsumerRequest {
        consumer: Some(named("W")),
        until_unix_nanos,
    })
}

#[test]
fn each_delivery_has_its_own_wait_and_the_last_wait_repeats() {
    let mut bench = one_job(json!({ "backoff": ["1s", "3s"], "ack_wait": "1h" }));
    assert_eq!(bench.deliveries(fetch("W", 1)), [(1, 1)]);
    for (seconds, delivery) in [(1, 2), (3, 3), (3, 4)] {
        bench.wait(seconds * SECOND - MOMENT);
        assert_eq!(bench.deliveries(fetch("W", 1)), []);
        bench.wait(MOMENT);
        assert_eq!(bench.deliveries(fetch("W", 1)), [(1, delivery)]);
    }

    // Progress starts the wait of this delivery again, and not that of the first.
    bench.wait(2 * SECOND);
    bench.must_run(answer("W", [1], AckKind::Progress));
    bench.wait(2 * SECOND);
    assert_eq!(bench.deliveries(fetch("W", 1)), []);

    bench.must_run(answer("W", [1], AckKind::Nak));
    assert_eq!(bench.deliveries(fetch("W", 1)), [(1, 5)]);
}

#[test]
fn an_update_keeps_the_backoff_unless_it_names_that_or_another_ack_wait() {
    let mut bench = one_job(json!({ "backoff": ["1s", "3s"] }));
    bench.must_run(update(worker_with(json!({ "max_deliver": 5 }))));
    assert!(bench.consumer("W").config.unwrap().backoff.is_some());

    for (given, seconds) in [
        (json!({ "backoff": [] }), 30),
        (json!({ "ack_wait": "9s" }), 9),
    ] {
        bench.must_run(update(worker_with(json!({ "backoff": ["1s"] }))));
        bench.must_run(update(worker_with(given)));
        let config = bench.consumer("W").config.unwrap();
        assert_eq!(
            (config.backoff, config.ack_wait),
            (None, seconds * 1_000_000_000)
        );
    }
}

#[test]
fn a_backoff_that_cannot_be_followed_is_refused() {
    let mut bench = Bench::new(settings(false));
    for (given, number) in [
        (
            json!({ "backoff": [1, 2, 3], "max_deliver": 2 }),
            error_codes::BACKOFF_TOO_LONG,
        ),
        (
            json!({ "backoff": [5, 0] }),
            error_codes::BACKOFF_NOT_POSITIVE,
        ),
        (
            json!({ "backoff": vec![1; 65] }),
            error_codes::CONSUMER_INVALID,
        ),
    ] {
        let refusal = bench.run(create(worker_with(given))).unwrap_err();
        assert_eq!(refusal.err_code, number, "{refusal}");
    }
}

#[test]
fn a_paused_consumer_delivers_nothing_and_still_takes_acks() {
    let mut bench = one_job(json!({ "ack_wait": "1s" }));
    bench.fill(2, |_| plain("p", ""));
    bench.must_run(fetch("W", 2));

    bench.must_run(pause(bench.now + 10_000_000_000));
    bench.must_run(answer("W", [1], AckKind::Ack));
    bench.wait(10 * SECOND - MOMENT);
    assert_eq!(bench.deliveries(fetch("W", 9)), []);
    assert_eq!(bench.consumer("W").pause_remaining, 1_000_000);

    bench.wait(MOMENT);
    assert_eq!(bench.deliveries(fetch("W", 9)), [(2, 2), (3, 1)]);
}

#[test]
fn a_pause_outlasts_updates_and_the_inactive_threshold_until_it_is_ended() {
    let given = json!({ "inactive_threshold": "5s" });
    let mut bench = one_job(given.clone());
    bench.must_run(pause(u64::MAX));
    bench.must_run(update(worker_with(given)));
    bench.wait(3600 * SECOND);
    assert_eq!(bench.deliveries(fetch("W", 1)), []);

    bench.must_run(pause(0));
    assert_eq!(bench.consumer("W").pause_remaining, 0);
    bench.wait(20 * SECOND);
    assert_eq!(bench.state().consumer_count, 0);
}

#[test]
fn an_ephemeral_consumer_waits_for_a_slow_worker_and_no_longer() {
    let mut bench = Bench::retaining(Retention::Workqueue);
    bench.fill(2, |_| plain("p", ""));
    let name = bench.must_run(create(ConsumerConfig::default())).consumer;

    bench.must_run(fetch(&name, 1));
    bench.wait(13 * SECOND);
    bench.must_run(answer(&name, [1], AckKind::Ack));
    assert_eq!(bench.seqs(), [2]);

    // With the ack, the rest of the `ack_wait` no longer counts.
    bench.wait(10 * SECOND);
    assert_eq!(bench.state().consumer_count, 0);
}

#[test]
fn an_abandoned_delivery_keeps_its_consumer_for_a_bounded_time() {
    let mut bench = one_job(json!({ "inactive_threshold": "5s", "ack_wait": "1000h" }));
    bench.must_run(fetch("W", 1));
    bench.wait(DELIVERY_PRESENCE_MAX);
    assert_eq!(bench.state().consumer_count, 1);
    bench.wait(20 * SECOND);
    assert_eq!(bench.state().consumer_count, 0);
}

#[test]
fn consumer_limits_are_both_the_default_and_the_most() {
    let limited = |pending: i64| {
        let limits = json!({ "max_ack_pending": pending, "inactive_threshold": "1m" });
        configured(json!({ "consumer_limits": limits }))
    };
    let mut bench = Bench::new(limited(5));
    for (given, number) in [
        (
            json!({ "max_ack_pending": 6 }),
            error_codes::ACK_PENDING_ABOVE_LIMIT,
        ),
        (
            json!({ "inactive_threshold": "61s" }),
            error_codes::THRESHOLD_ABOVE_LIMIT,
        ),
    ] {
        let refusal = bench.run(create(worker_with(given))).unwrap_err();
        assert_eq!(refusal.err_code, number, "{refusal}");
    }

    bench.must_run(create(worker()));
    let config = bench.consumer("W").config.unwrap();
    assert_eq!(config.max_ack_pending, 5);
    assert_eq!(config.inactive_threshold, 60_000_000_000);
    assert!(refusal_text(bench.edit(limited(4))).contains("the consumer W"));
}

#[test]
fn these_settings_wait_for_level_2() {
    let mut bench = Bench {
        level: Level::ONE,
        ..Bench::new(settings(false))
    };
    for given in [
        json!({ "backoff": ["1s"] }),
        json!({ "dead_letter": "failed", "filter_subject": "p" }),
        json!({ "pause_until": "2040-01-01T00:00:00Z" }),
    ] {
        let refusal = bench.run(create(worker_with(given)));
        assert_eq!(reason(refusal), Reason::UpgradeRequired);
    }
    bench.must_run(create(worker_with(
        json!({ "backoff": [], "dead_letter": "" }),
    )));
    assert_eq!(bench.consumer("W").config.unwrap().backoff, None);
    assert_eq!(reason(bench.run(pause(u64::MAX))), Reason::UpgradeRequired);
}
