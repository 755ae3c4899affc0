//! Windows, limits and rates: bad input, bounds, and what the model leaves out.

use tallystream_proto::{
    header::{LIMIT, MSG_ID, RATE, TIME},
    v1::CounterMode,
};

use super::*;
use crate::stream::bounds::*;

const DAY: Duration = Duration::from_secs(86_400);

fn limited(amount: i64, limit: &str) -> Write {
    with(incr("c", amount), LIMIT, limit)
}

#[test]
fn bad_terms_are_refused_with_their_cause_and_an_example_and_change_nothing() {
    let mut bench = Bench::new(with_windows(&["minute", "day"]));
    bench.must_write(incr("c", 1));
    let rows = bench.rows.by_key.clone();
    let too_many = ["1/day"; LIMITS_MAX + 1].join(",");
    let too_long = format!("{}/day", "9".repeat(LIMIT_BYTES_MAX));

    for (name, value, told) in [
        (LIMIT, "", "100/minute"),
        (LIMIT, "100", "no slash; write MAX/WINDOW as in 100/minute"),
        (LIMIT, "-1/day", "from 0"),
        (LIMIT, "1.5/day", "whole number"),
        (LIMIT, "1,000/day", "no slash"),
        (LIMIT, "1/fortnight", "second, minute, hour"),
        (LIMIT, "1/1M", "whole seconds"),
        (
            LIMIT,
            "1/hour",
            "but has minute, day; use one of those, as in 100/minute",
        ),
        (LIMIT, "1/since:", "since:2026-01-17"),
        (LIMIT, "1/since:2023-11-14T00:00:00", "with Z or an offset"),
        (
            LIMIT,
            "1/since:2023-11-14T22:00:30Z",
            "at 2023-11-14T22:00:00Z and at 2023-11-14T22:01:00Z",
        ),
        (LIMIT, "1/since:2023-11-15", "is before that"),
        (LIMIT, &too_many, "at most 8"),
        (LIMIT, &too_long, "longer than 256"),
        (RATE, "5", "as in 5/1m"),
        (RATE, "0/1m", "COUNT"),
        (RATE, "18446744073709551616/1m", "COUNT"),
        (RATE, "5/0s", "PERIOD"),
        (RATE, "5/month", "30d for a month"),
        (RATE, "1/18446744073709551615s1000000000ns", "PERIOD"),
        (RATE, "5/1m:", "BURST"),
        (RATE, "5/1m:0", "BURST"),
        (RATE, "5/1m, 9/60s", "one bucket for each period"),
        (TIME, "", "such as 2026-01-31T12:00:00Z"),
        (TIME, "2023-11-14", "RFC 3339"),
        (TIME, "2023-11-14T10:00:00", "Z or an offset"),
        (TIME, "1969-12-31T23:59:59Z", "between 1970 and now"),
        (TIME, "2023-11-14T22:18:21Z", "more than 5m ahead"),
    ] {
        let refusal = bench.write(with(incr("c", 1), name, value)).unwrap_err();
        assert_eq!(refusal.reason(), Reason::IncrementInvalid, "{refusal}");
        assert!(refusal.message.contains(told), "{refusal}");
    }
    assert!(refusal_text(bench.write(incr("c", "1.5"))).contains("smallest unit"));
    for name in [
        "Tally-Hold",
        "Tally-Adjustment",
        "Tally-Counted",
        "tally-limit",
    ] {
        assert_eq!(
            reason(bench.write(with(incr("c", 1), name, "1"))),
            Reason::BadRequest
        );
    }
    assert_eq!(bench.rows.by_key, rows);

    bench.must_write(with(incr("c", 1), TIME, "2023-11-14T22:18:20Z"));
    bench.must_write(limited(1, &["9/day"; LIMITS_MAX].join(", ")));
    bench.must_write(with(
        limited(1, "9/since:2023-11-14"),
        RATE,
        "5/minute, 5/s:1",
    ));
}

#[test]
fn bad_windows_are_refused_by_name() {
    let flaw = |config| refusal_text(settings::normalize(config, 1));
    let nine = ["1s", "2s", "3s", "4s", "5s", "6s", "7s", "8s", "9s"];
    for (windows, told) in [
        (&["fortnight"][..], "such as 10s or 6h"),
        (&["0s"], "whole seconds"),
        (&["1500ms"], "whole seconds"),
        (&["1y"], "whole seconds"),
        (&["day:soon"], "such as 90d or 5y"),
        (&["day:0"], "forever"),
        (&["1m", "60s"], "twice"),
        (&nine, "more than 8"),
    ] {
        let text = flaw(with_windows(windows));
        assert!(text.contains(told), "{text}");
    }

    let daily = || with_windows(&["day"]);
    let in_zone = |zone: &str| changed(daily(), |config| config.time_zone = Some(zone.into()));
    for zone in ["Mars/Olympus", "Etc/Unknown", "+01:00", "../UTC"] {
        assert!(flaw(in_zone(zone)).contains("such as Europe/Berlin"));
    }
    let normalized = settings::normalize(in_zone("europe/berlin"), 1).unwrap();
    assert_eq!(normalized.time_zone(), "Europe/Berlin");
    assert!(
        flaw(changed(daily(), |config| config.allow_msg_counter = false))
            .contains("allow_msg_counter")
    );
    let multi_site = changed(daily(), |config| {
        config.set_counter_mode(CounterMode::MultiSite)
    });
    assert!(flaw(multi_site).contains("single_leader"));
}

#[test]
fn other_kinds_of_streams_and_level_1_refuse_metering_by_name() {
    let per_node = changed(settings(true), |config| {
        config.set_counter_mode(CounterMode::PerNode)
    });
    let at_level_1 = Bench {
        level: Level::ONE,
        ..Bench::counters()
    };
    for (mut bench, refusal, told) in [
        (
            Bench::new(settings(false)),
            Reason::CountersDisabled,
            "allow_msg_counter",
        ),
        (Bench::new(per_node), Reason::WrongCounterMode, "per_node"),
        (at_level_1, Reason::UpgradeRequired, "tally cluster upgrade"),
    ] {
        for error in [
            bench.write(limited(1, "1/day")).unwrap_err(),
            bench.write(with(incr("c", 1), RATE, "1/1s")).unwrap_err(),
            bench
                .write(with(incr("c", 1), TIME, "2020-01-01T00:00:00Z"))
                .unwrap_err(),
            bench.run(dry_run(vec![incr("c", 1)])).unwrap_err(),
            bench
                .change_hold(add_hold("h", vec![incr("c", 1)], DAY))
                .unwrap_err(),
            bench.hold("h").unwrap_err(),
        ] {
            assert_eq!(error.reason(), refusal, "{error}");
            assert!(error.message.contains(told), "{error}");
        }
        assert!(bench.entries.is_empty());
    }
}

#[test]
fn a_stream_without_metering_reads_and_stores_nothing_for_it() {
    let run = |level| {
        let mut bench = Bench {
            level,
            ..Bench::counters()
        };
        bench.fill(50, |nth| {
            with(incr(&format!("c{}", nth % 7), 1), "Tally-Max", "99")
        });
        bench.must_run(Kind::DeleteCounter("c0".into()));
        (bench.rows.reads.get(), bench.rows.by_key)
    };
    assert_eq!(run(Level::TWO), run(Level::ONE));
}

#[test]
fn totals_are_kept_by_default_for_100_windows_or_100_days_or_for_ever() {
    let mut bench = Bench::new(with_windows(&["10s", "hour", "day"]));
    bench.now = time("2026-01-01T00:00:00Z").0;
    let start = Timestamp(bench.now);
    bench.must_write(incr("c", 7));

    for (window, kept_until) in [("10s", 1010 * SECOND), ("hour", 100 * DAY + 3600 * SECOND)] {
        bench.wait((start + kept_until - SECOND).since(Timestamp(bench.now)));
        assert_eq!(bench.used("c", window, start), "7");
        bench.wait(SECOND);
        assert_eq!(bench.used("c", window, start), "");
    }
    bench.wait(9999 * DAY);
    assert_eq!(bench.used("c", "day", start), "7");
    assert_eq!(bench.wake_at, None);
}

#[test]
fn a_repeat_gets_its_first_value_and_uses_up_nothing() {
    let mut bench = Bench::new(with_windows(&["day"]));
    let write = with(with(limited(2, "3/day"), RATE, "3/1h"), MSG_ID, "m");
    let producer = Some(bench.producer());
    let first = bench.write_as(producer, write.clone()).unwrap();
    bench.must_write(limited(1, "3/day"));

    assert_eq!(bench.write_as(producer, write.clone()).unwrap(), first);
    for repeat in [
        acks(bench.run(dry_run(vec![write.clone()]))).remove(0),
        bench.must_write(write),
    ] {
        assert_eq!(
            (repeat.seq, repeat.val.as_str(), repeat.duplicate),
            (1, "2", true)
        );
        let used = Vec::from_iter(repeat.limits.iter().map(|state| state.used.as_str()));
        assert_eq!(used, ["3", "2"]);
    }
}

#[test]
fn a_dry_run_remembers_no_id_but_sees_one_that_its_batch_has_twice() {
    let mut bench = Bench::counters();
    let write = with(incr("c", 1), MSG_ID, "m");
    let twins = vec![write.clone(), write.clone()];
    assert_eq!(
        bench.run(dry_run(twins.clone())),
        bench.run(atomic("", twins))
    );
    bench.must_run(dry_run(vec![write.clone()]));
    assert!(!bench.must_write(write).duplicate);
}

#[test]
fn totals_and_limits_have_any_size() {
    let mut bench = Bench::new(with_windows(&["day"]));
    let huge = format!("1{}", "0".repeat(40));
    let write = |amount: &str| with(incr("c", amount), LIMIT, &format!("{huge}/day"));
    assert_eq!(
        bench.must_write(write(&"9".repeat(40))).limits[0].remaining,
        "1"
    );
    assert_eq!(reason(bench.write(write("2"))), Reason::LimitExceeded);
    assert_eq!(bench.must_write(write("1")).limits[0].used, huge);

    let rate = format!("1/3660d:{}", u64::MAX);
    let refusal = bench
        .write(with(incr("c", &huge), RATE, &rate))
        .unwrap_err();
    assert_eq!(refusal.exceeded.unwrap().retry_after_ms, None);
    assert_eq!(
        bench
            .must_write(with(incr("c", u64::MAX), RATE, &rate))
            .limits[0]
            .remaining,
        "0"
    );
}

#[test]
fn a_counter_has_buckets_of_only_so_many_periods() {
    let mut bench = Bench::counters();
    let with_period = |minutes| with(incr("c", 1), RATE, &format!("2/{minutes}m"));
    for minutes in 1..=RATE_PERIODS_MAX {
        bench.must_write(with_period(minutes));
    }
    assert!(refusal_text(bench.write(with_period(99))).contains("16 periods"));
    bench.must_write(with_period(2));
    bench.wait(30 * SECOND);
    bench.must_write(with_period(99));
}

#[test]
fn a_limit_since_a_time_reads_few_totals_or_says_that_it_cannot() {
    let since = limited(1, "9999/since:2023-11-10T12:34:00Z");
    for windows in [&["minute:30d", "hour", "day"][..], &["minute:30d"]] {
        let mut bench = Bench::new(with_windows(windows));
        let now = Timestamp(bench.now);
        bench.fill(7000, |nth| {
            with(
                incr("c", 1),
                TIME,
                &(now - 60 * nth as u32 * SECOND).to_rfc3339(),
            )
        });

        bench.rows.reads.set(0);
        let result = bench.write(since.clone());
        if windows.len() == 1 {
            assert!(refusal_text(result).contains("a longer window"));
        } else {
            assert_eq!(result.unwrap().limits[0].used, "6341");
            assert!(bench.rows.reads.get() < 60, "{:?}", bench.rows.reads);
        }
    }
}

#[test]
fn the_zone_changes_only_while_there_are_no_totals() {
    let in_zone = |zone: &str| {
        changed(with_windows(&["day:1h"]), |config| {
            config.time_zone = Some(zone.into())
        })
    };
    let mut bench = Bench::new(in_zone("Asia/Tokyo"));
    bench.edit(in_zone("")).unwrap();
    bench.must_write(limited(1, "1/day"));
    bench.edit(in_zone("UTC")).unwrap();
    assert!(refusal_text(bench.edit(in_zone("Asia/Tokyo"))).contains("while there are totals"));

    // Tokyo's present day began before the dropped total's window ended, and so would lack it.
    bench.wait(3 * 3600 * SECOND);
    bench.edit(in_zone("Asia/Tokyo")).unwrap();
    let refusal = bench.write(limited(1, "1/day")).unwrap_err();
    assert_eq!(refusal.reason(), Reason::TotalNotKept);
    assert!(
        refusal.message.ends_with("begins at 2023-11-15T15:00:00Z"),
        "{refusal}"
    );
}

#[test]
fn a_new_zone_has_no_window_that_reaches_into_what_was_never_counted() {
    let mut bench = Bench::counters();
    bench.must_write(incr("c", 1));
    bench.edit(with_windows(&["day"])).unwrap();

    // It is after 23:00 in UTC, where the present day is not covered. Berlin's next day has begun.
    bench.wait(3000 * SECOND);
    bench.must_write(incr("c", 100));
    let in_berlin = |config: &mut StreamConfig| config.time_zone = Some("Europe/Berlin".into());
    bench
        .edit(changed(with_windows(&["day"]), in_berlin))
        .unwrap();
    assert_eq!(
        reason(bench.write(limited(100, "100/day"))),
        Reason::TotalNotKept
    );
}

#[test]
fn counters_cannot_be_switched_off_under_windows_that_an_update_has_inherited() {
    let old = with_windows(&["day"]);
    let new = settings::inherit(settings(false), &old);
    let facts = settings::EditedStream {
        has_messages: false,
        has_totals: false,
    };
    assert!(
        refusal_text(settings::check_edit(&old, &new, &facts)).contains("need allow_msg_counter")
    );
}

#[test]
fn a_limit_since_a_time_that_is_not_kept_names_one_that_is() {
    let mut bench = Bench::new(with_windows(&["minute", "day"]));
    let text = refusal_text(bench.write(limited(1, "1/since:2023-11-01T23:00:00Z")));
    assert!(
        text.ends_with("would work is 2023-11-02T00:00:00Z"),
        "{text}"
    );
}

#[test]
fn a_refused_batch_is_told_the_wait_after_which_all_of_it_passes() {
    let rated = |subject, amount, rate| with(incr(subject, amount), RATE, rate);
    let mut bench = Bench::new(with_windows(&["minute"]));
    bench.must_write(rated("c", 5, "5/1s"));
    bench.must_write(rated("d", 5, "5/1h"));

    for (first, second, wait_millis) in [
        (rated("c", 1, "5/1s"), rated("d", 1, "5/1h"), Some(720_000)),
        (rated("c", 2, "5/1s"), rated("c", 3, "5/1s"), Some(1_000)),
        (rated("e", 3, "5/1s"), rated("e", 3, "5/1s"), None),
        (limited(3, "8/minute"), limited(5, "8/minute"), Some(40_000)),
        (limited(3, "8/minute"), limited(6, "8/minute"), None),
        (rated("d", 1, "5/1h"), limited(9, "8/minute"), None),
    ] {
        let refusal = bench.run(atomic("", vec![first, second])).unwrap_err();
        let advice = if wait_millis.is_some() {
            "try again"
        } else {
            "will not help"
        };
        assert_eq!(refusal.message.matches("; ").count(), 1, "{refusal}");
        assert!(refusal.message.contains(advice), "{refusal}");
        assert_eq!(refusal.exceeded.unwrap().retry_after_ms, wait_millis);
    }
}

#[test]
fn totals_go_with_a_subjects_last_message_in_a_purge_but_not_with_fewer() {
    let config = changed(with_windows(&["second:1d"]), |config| {
        config.max_msgs_per_subject = 2
    });
    let mut bench = Bench::new(config);
    let now = Timestamp(bench.now);
    // So many totals take the job several entries.
    bench.fill(40_000, |nth| {
        with(
            incr("a", 1),
            TIME,
            &(now - nth as u32 * SECOND).to_rfc3339(),
        )
    });
    bench.fill(2, |_| incr("b", 1));

    bench.must_run(purge("a", 0, 1));
    assert_eq!(bench.used("a", "second", now), "1");
    let entries = bench.entries.len();
    assert_eq!(bench.must_run(purge(">", 40_002, 0)).number, 2);
    assert!(bench.entries.len() > entries + 1);
    assert_eq!(
        [
            bench.used("a", "second", now),
            bench.used("b", "second", now)
        ],
        ["0", "2"]
    );

    bench.must_run(Kind::DeleteCounter("b".into()));
    assert_eq!(bench.tables_in_use(), [0_u8; 0]);
}

#[test]
fn counters_with_rates_and_windows_that_fall_idle_leave_no_row_and_hold_up_no_write() {
    let config = changed(with_windows(&["minute:1m"]), |config| {
        config.max_age = 60_000_000_000
    });
    let mut bench = Bench::new(config);
    bench.fill(20_000, |nth| {
        with(incr(&format!("c{nth}"), 1), RATE, "1/1m")
    });

    bench.fall_behind(120 * SECOND);
    let ack = bench
        .write_at_once(with(incr("c19999", 1), RATE, "1/1m"))
        .unwrap();
    assert_eq!(ack.val, "1");

    bench.wait(180 * SECOND);
    assert_eq!(bench.tables_in_use(), [0_u8; 0]);
    assert_eq!(bench.wake_at, None);
}
