//! Holds: bad input, bounds, stored messages, and races with their timer.

use tallystream_proto::{header, v1::SubjectTransform};

use super::*;
use crate::stream::bounds::*;

const MINUTE: Duration = Duration::from_secs(60);

fn hold_of(id: &str, amount: i64) -> HoldChange {
    add_hold(id, vec![incr("c", amount)], MINUTE)
}

#[test]
fn bad_changes_are_refused_with_their_cause_and_change_nothing() {
    let config = changed(settings(true), |config| config.subjects = vec!["*".into()]);
    let mut bench = Bench::new(config);
    let counters = |count| Vec::from_iter((0..count).map(|nth| incr(&format!("c{nth}"), 1)));
    bench.must_change_hold(add_hold("full", counters(HOLD_COUNTERS_MAX), MINUTE));
    let rows = bench.rows.by_key.clone();
    let add = |increments| add_hold("h", increments, MINUTE);
    let large = with(incr("c", 1), "Note", &"n".repeat(HOLD_CHANGE_BYTES_MAX));

    for (change, told) in [
        (hold_of("", 1), "as in cart-7"),
        (hold_of("a\nb", 1), "control"),
        (hold_of(&"i".repeat(HOLD_ID_BYTES_MAX + 1), 1), "255"),
        (add_hold("h", counters(1), Duration::ZERO), "such as 15m"),
        (extend("full", Duration::ZERO), "such as 15m"),
        (extend("full", 3661 * HOLD_MEMORY_MIN), "at most 3660d"),
        (add(Vec::new()), "from 1 to 32"),
        (add(counters(HOLD_COUNTERS_MAX + 1)), "from 1 to 32"),
        (add(vec![incr("c", 1), incr("c", 2)]), "twice"),
        (
            add(vec![incr("c", 1), incr("other.stream", 1)]),
            "one stream",
        ),
        (add(vec![incr("c", 1), incr("d", "")]), "Nats-Incr"),
        (
            add(vec![incr("c", 1), with(incr("d", 1), header::MAX, "0")]),
            "above the max",
        ),
        (add(vec![with(incr("c", 1), header::MSG_ID, "m")]), "own id"),
        (add(vec![large]), "65536 bytes"),
        (settle("full", &[("further", 1)], false), "at most 32"),
        (settle("full", &[("c0", 1), ("c0", 2)], false), "twice"),
        (release("unknown"), "has no hold \"unknown\""),
        (
            HoldChange {
                id: "h".into(),
                kind: None,
            },
            "must add, settle",
        ),
    ] {
        let text = refusal_text(bench.change_hold(change));
        assert!(text.contains(told), "{text}");
    }
    assert!(refusal_text(bench.edit(settings(false))).contains("open holds"));

    bench.rows.by_key.retain(|key, _| key[..] != [1]);
    assert!(bench.rows.by_key.iter().eq(rows.iter().skip(1)));
}

#[test]
fn every_correction_is_a_stored_increment_that_names_its_hold() {
    let mut bench = Bench::counters();
    bench.must_change_hold(hold_of("paid", -5));
    bench.must_change_hold(hold_of("late", 3));
    bench.wait(MINUTE / 2);
    bench.must_change_hold(settle("paid", &[("c", -4), ("d", 4)], false));
    bench.wait(MINUTE);

    let in_words = |message: &Message| {
        let values = message.headers.iter().map(|header| header.value.as_str());
        format!("{} {}", message.subject, Vec::from_iter(values).join(" "))
    };
    assert_eq!(
        Vec::from_iter(bench.scan(">", false).iter().map(in_words)),
        [
            "c -5 paid",
            "c 3 late",
            "c +1 paid settled 2023-11-14T22:13:20Z",
            "d +4 paid settled 2023-11-14T22:13:20Z",
            "c -3 late expired 2023-11-14T22:13:20Z",
        ]
    );
    assert_eq!(bench.recount("c").sum, "-4");
}

#[test]
fn a_hold_cannot_be_settled_after_its_deadline_although_the_timer_is_behind() {
    let mut bench = Bench::counters();
    for batch in 0..20 {
        let holds = (0..1000).map(|nth| hold_of(&format!("{batch:02}-{nth:03}"), 1));
        bench.must_run(change_holds(holds.collect()));
    }
    bench.fall_behind(MINUTE);
    assert_eq!(bench.hold("19-999").unwrap().state(), HoldState::Expired);
    assert!(bench.open_holds().is_empty());

    let changes = vec![
        settle("19-999", &[], true),
        extend("19-998", MINUTE),
        release("19-997"),
    ];
    for result in bench.run_at_once(change_holds(changes)).holds {
        assert_eq!(
            result.into_result().unwrap_err().hold_state(),
            HoldState::Expired
        );
    }
    bench.write_at_once(incr("other", 1)).unwrap();

    bench.wait(Duration::ZERO);
    assert_eq!(bench.subjects(&["c"]), [("c".into(), 40_000, "0".into())]);
}

#[test]
fn a_read_says_expired_only_once_no_leader_could_settle_the_hold() {
    let mut bench = Bench::counters();
    bench.must_change_hold(hold_of("h", 1));
    bench.now += MINUTE.as_nanos() as u64;
    let read = query_of(query::Kind::Hold("h".into()));
    assert_eq!(bench.try_answer(&read).unwrap(), None);

    // The next leader's clock is behind.
    bench.now -= 1;
    assert_eq!(
        bench.must_change_hold(settle("h", &[], false)).state(),
        HoldState::Settled
    );
}

#[test]
fn an_ended_hold_is_remembered_for_a_longer_duplicate_window() {
    let week = 7 * HOLD_MEMORY_MIN;
    let config = changed(settings(true), |config| {
        config.duplicate_window = week.as_nanos() as i64
    });
    let mut bench = Bench::new(config);
    bench.must_change_hold(hold_of("h", 1));
    bench.must_change_hold(release("h"));
    bench.wait(week - MINUTE);
    assert!(bench.must_change_hold(hold_of("h", 1)).duplicate);
    bench.wait(MINUTE);
    assert_eq!(reason(bench.hold("h")), Reason::HoldNotFound);
}

#[test]
fn a_late_copy_of_a_refused_change_gets_the_refusal_again() {
    let mut bench = Bench::counters();
    let producer = Some(bench.producer());
    let take = change_holds(vec![add_hold(
        "h",
        vec![with(incr("c", -1), header::MIN, "0")],
        MINUTE,
    )]);
    let first = bench.run_as(producer, take.clone()).unwrap();
    bench.must_write(incr("c", 1));
    assert_eq!(bench.run_as(producer, take).unwrap(), first);
    assert_eq!(reason(bench.hold("h")), Reason::HoldNotFound);
}

#[test]
fn the_new_counters_of_a_hold_have_to_fit_together_and_its_undoing_need_not() {
    let config = changed(settings(true), |config| {
        config.max_msgs = 2;
        config.max_msg_size = 70;
    });
    let mut bench = Bench::new(config);
    let add = |subjects: &[&str]| {
        add_hold(
            "h",
            subjects.iter().map(|subject| incr(subject, 1)).collect(),
            MINUTE,
        )
    };
    assert_eq!(
        reason(bench.change_hold(add(&["a", "b", "c"]))),
        Reason::StoreRefused
    );
    bench.must_change_hold(add(&["a", "b"]));
    bench.must_change_hold(release("h"));
    assert_eq!(
        [bench.value("a").unwrap(), bench.value("b").unwrap()],
        ["0", "0"]
    );
}

#[test]
fn a_settling_can_name_a_counter_as_it_was_sent_or_as_it_is_shown() {
    let config = changed(settings(true), |config| {
        config.subjects = vec!["in.*".into()];
        config.subject_transform = Some(SubjectTransform {
            src: "in.*".into(),
            dest: "out.$1".into(),
        });
    });
    let mut bench = Bench::new(config);
    bench.must_change_hold(add_hold(
        "h",
        vec![incr("in.a", 9), incr("in.b", 9)],
        MINUTE,
    ));
    bench.must_change_hold(settle("h", &[("in.a", 1), ("out.b", 2)], false));
    assert_eq!(
        [bench.value("out.a").unwrap(), bench.value("out.b").unwrap()],
        ["1", "2"]
    );
}

#[test]
fn a_batch_stops_before_its_answers_outgrow_a_response() {
    let mut bench = Bench::counters();
    bench.must_write(incr("c", "1".repeat(DIGITS_MAX)));
    let holds = (0..200).map(|nth| hold_of(&nth.to_string(), 0));
    let outcome = bench.must_run(change_holds(holds.collect()));
    assert!(prost::Message::encoded_len(&outcome) < RESULTS_BYTES_MAX);

    let results = outcome.holds.into_iter().map(|result| result.into_result());
    let (added, refused): (Vec<_>, Vec<_>) = results.partition(Result::is_ok);
    assert_eq!(added.len(), bench.open_holds().len());
    assert!(!added.is_empty() && !refused.is_empty());
    assert!(
        refused
            .into_iter()
            .all(|result| reason(result) == Reason::Overloaded)
    );
}

#[test]
fn a_settling_is_a_repeat_only_if_it_means_the_same_amounts() {
    let mut bench = Bench::counters();
    bench.must_change_hold(hold_of("h", -6));
    let first = [("c", -2), ("d", 2)];
    bench.must_change_hold(settle("h", &first, false));

    for other in [&[][..], &first[..1], &first[1..]] {
        assert_eq!(
            reason(bench.change_hold(settle("h", other, false))),
            Reason::HoldEnded
        );
    }
    assert!(bench.must_change_hold(settle("h", &first, false)).duplicate);
}

#[test]
fn a_hold_whose_limits_read_too_much_is_refused() {
    const TOTALS: usize = 2500;
    let mut bench = Bench::new(with_windows(&["minute:30d"]));
    let now = Timestamp(bench.now);
    bench.fill(HOLD_COUNTERS_MAX * TOTALS, |nth| {
        let time = now - (nth % TOTALS) as u32 * MINUTE;
        let write = incr(&format!("c{}", nth / TOTALS), 1);
        with(write, header::TIME, &time.to_rfc3339())
    });

    let limits = ["9999/since:2023-11-10"; LIMITS_MAX].join(",");
    let hold_on = |count| {
        let limited = |nth| with(incr(&format!("c{nth}"), 1), header::LIMIT, &limits);
        add_hold("h", (0..count).map(limited).collect(), MINUTE)
    };
    let text = refusal_text(bench.change_hold(hold_on(HOLD_COUNTERS_MAX)));
    assert!(text.contains("may read at most"), "{text}");
    bench.must_change_hold(hold_on(2));
}
