//! Sums and earlier values: their refusals, their point in time, and what they cost. The model
//! checks what sums add up to.

use super::*;
use crate::machine::pin::Pin;

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

#[test]
fn a_span_that_the_windows_do_not_make_up_is_refused_with_the_nearest_that_they_do() {
    // The bench's clock shows 2023-11-14T22:13:20Z.
    let mut bench = Bench::new(with_windows(&["hour:1d", "day:5d"]));
    bench.must_write(incr("c", 1));
    for (from, to, refusal, nearest) in [
        (
            "2023-11-14T10:10:00Z",
            "2023-11-14T11:50:00Z",
            Reason::BadRequest,
            "from 2023-11-14T10:00:00Z to 2023-11-14T12:00:00Z",
        ),
        (
            "2023-11-11T02:00:00Z",
            "2023-11-14",
            Reason::TotalNotKept,
            "from 2023-11-11T00:00:00Z to 2023-11-14T00:00:00Z",
        ),
        (
            "2023-11-01",
            "2023-11-15",
            Reason::TotalNotKept,
            "from 2023-11-09T00:00:00Z to 2023-11-15T00:00:00Z",
        ),
    ] {
        let error = bench.sum(span("c", from, to)).unwrap_err();
        assert_eq!(error.reason(), refusal, "{error}");
        assert!(error.message.ends_with(nearest), "{error}");
        let words = Vec::from_iter(nearest.split(' '));
        bench.sum(span("c", words[1], words[3])).unwrap();
    }
}

#[test]
fn a_window_that_was_added_later_covers_only_the_time_since() {
    let mut bench = Bench::counters();
    bench.must_write(incr("c", 1));
    bench.edit(with_windows(&["day"])).unwrap();
    bench.wait(DAY);
    bench.must_write(incr("c", 2));

    let refusal = bench.sum(span("c", "2023-11-14", ""));
    assert_eq!(reason(refusal), Reason::TotalNotKept);
    assert_eq!(bench.total("c", "2023-11-15", ""), "2");
    assert_eq!(bench.total("c", "", ""), "3");
}

#[test]
fn a_request_whose_parts_do_not_fit_is_refused_with_the_cause() {
    let bench = Bench::new(with_windows(&["day"]));
    let month = || span("a.*", "2023-10-01", "2023-11-01");
    for (request, told) in [
        (span("a..b", "", ""), "empty token"),
        (span("a", "", "2023-11-01"), "from which"),
        (span("a", "October", ""), "such as 2026-01-31"),
        (span("a", "2023-11-01", "2023-10-01"), "does not end after"),
        (
            changed(month(), |sum| sum.by = "hour".into()),
            "but has day",
        ),
        (changed(month(), |sum| sum.top = 3), "only if it is grouped"),
        (
            changed(month(), |sum| sum.group_by_tokens = vec![3]),
            "has no token 3",
        ),
    ] {
        let text = refusal_text(bench.sum(request));
        assert!(text.contains(told), "{text}");
    }
    assert!(refusal_text(Bench::counters().sum(month())).contains("has no windows"));
}

#[test]
fn a_month_by_day_reads_one_row_a_day_however_many_increments_it_had() {
    let mut bench = Bench::new(with_windows(&["hour", "day"]));
    bench.fill(30_000, |nth| {
        let time = format!("2023-10-{:02}T{:02}:00:00Z", 1 + nth % 30, nth / 30 % 24);
        incr_at(["c", "d"][nth / 15_000], 1, &time)
    });

    bench.rows.reads.set(0);
    let october = span("c", "2023-10-01", "2023-11-01");
    let sum = bench.sum(changed(october, |sum| sum.by = "day".into()));
    assert!(bench.rows.reads.get() < 40, "{}", bench.rows.reads.get());
    let values = Vec::from_iter(sum.unwrap().rows.into_iter().map(|row| row.val));
    assert_eq!(values, ["500"; 30]);
}

/// The rows that `pin` shows within its ranges. A stretch must not need any others.
fn pinned_rows(pin: &Pin, present: &bench::MemoryRows) -> bench::MemoryRows {
    let state = pin.over(present);
    let rows = state.range(&[], &[0xff], Direction::Forward);
    let rows = rows.map(Result::unwrap).filter(|(key, _)| pin.covers(key));
    bench::MemoryRows {
        by_key: rows.collect(),
        ..Default::default()
    }
}

/// Changes, makes and deletes counters all over the stream, and lets `pin` see that.
fn change_under(pin: &mut Pin, bench: &mut Bench, round: usize) {
    let before = bench::MemoryRows {
        by_key: bench.rows.by_key.clone(),
        ..Default::default()
    };
    bench.log = Some(Vec::new());
    bench.wait(DAY);
    bench.fill(100, |nth| incr(&format!("c.{}", nth * 211 + round), 7));
    bench.must_run(Kind::DeleteCounter(format!("c.{}", 9999 - round)));

    for entry in bench.log.take().unwrap() {
        for (key, _) in rows::unpack(&entry).unwrap() {
            assert!(pin.survives_change(key, &before).unwrap());
        }
    }
}

#[test]
fn a_sum_of_many_stretches_shows_one_point_in_time_and_keeps_only_what_changes() {
    for from in ["", "2023-11-13"] {
        let mut bench = Bench::new(with_windows(&["day:2d"]));
        bench.fill(20_000, |nth| {
            incr_at(&format!("c.{nth}"), 1, "2023-11-13T12:00:00Z")
        });
        bench.fill(20_000, |nth| incr(&format!("c.{nth}"), 1));
        let request = changed(span("c.*", from, ""), |sum| sum.group_by_subject = true);
        let expected = bench.sum(request.clone());

        let mut pin: Option<Pin> = None;
        let mut stretches = 0;
        let sum = sum_by(request, |kind| {
            let pinned = pin.as_ref().map(|pin| pinned_rows(pin, &bench.rows));
            let rows = pinned.as_ref().unwrap_or(&bench.rows);
            let now = Timestamp(bench.now);
            let answer = bench.rules.answer(rows, now, bench.level, &query_of(kind));
            let answer = answer.unwrap().unwrap();

            let pin = pin.get_or_insert_with(|| Pin::new(Vec::new()));
            pin.narrow(answer.rows_to_pin.clone());
            change_under(pin, &mut bench, stretches);
            stretches += 1;
            if from.is_empty() {
                assert!(pin.bytes() < stretches * 100 * 500, "{}", pin.bytes());
            }
            answer
        });
        assert!(stretches >= 3, "{stretches}");
        assert_eq!(sum, expected);
        assert_eq!(sum.unwrap().total.unwrap().val, "40000");
    }
}

fn value_at(bench: &Bench, time: Timestamp) -> Result<Bytes, Error> {
    let mut answer = bench.ask(query::Kind::CounterAt(peer::CounterAt {
        subject: "c".into(),
        time: time.to_rfc3339(),
    }));
    let refusal = answer.refusal.take();
    refusal.map_or_else(|| Ok(answer.messages.remove(0).body), Err)
}

#[test]
fn an_earlier_value_comes_from_the_stored_increments_or_they_are_said_to_be_gone() {
    let mut bench = Bench::counters();
    let start = Timestamp(bench.now);
    for amount in [1, 10, 100, 1000] {
        bench.must_write(incr("c", amount));
        bench.must_write(incr("other", 5));
        bench.wait(HOUR);
    }
    let nanosecond = Duration::from_nanos(1);
    for (time, value) in [
        (start, "1"),
        (start + HOUR - nanosecond, "1"),
        (start + HOUR, "11"),
        (start + 4 * HOUR, "1111"),
    ] {
        let body = format!(r#"{{"val":"{value}"}}"#);
        assert_eq!(value_at(&bench, time).unwrap(), body);
    }
    let before_start = value_at(&bench, start - nanosecond);
    assert_eq!(reason(before_start), Reason::CounterNotFound);
    assert!(refusal_text(value_at(&bench, start + 5 * HOUR)).contains("future"));

    bench.must_run(Kind::DeleteMessage(5));
    let in_gap = value_at(&bench, start + 2 * HOUR);
    assert_eq!(reason(in_gap), Reason::IncrementsGone);
    bench.must_run(purge("c", 0, 1));
    assert_eq!(reason(value_at(&bench, start)), Reason::IncrementsGone);
    value_at(&bench, start + 3 * HOUR).unwrap();
}
