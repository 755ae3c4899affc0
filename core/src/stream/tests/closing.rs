//! Closed periods, whose totals no longer change. The bench's clock begins on 14 November 2023.

use tallystream_proto::header::MSG_ID;

use super::{tiers::tier, *};

const DAY: Duration = Duration::from_secs(86_400);
const IN_OCTOBER: &str = "2023-10-20T12:00:00Z";

fn close(before: &str) -> Kind {
    Kind::ClosePeriod(before.into())
}

fn october(bench: &Bench) -> String {
    bench.total(">", "2023-10-01", "2023-11-01")
}

/// A stream whose counter `c` has 5 in October, which is closed, and 2 in November.
fn closed_bench() -> Bench {
    let mut bench = Bench::new(with_windows(&["day", "month:60d"]));
    bench.must_write(with(incr_at("c", 4, IN_OCTOBER), MSG_ID, "counted"));
    bench.must_write(incr_at("c", 1, "2023-10-31T23:59:59Z"));
    bench.must_write(incr("c", 2));
    bench.must_run(close("2023-11-01"));
    bench
}

#[test]
fn the_time_lies_in_the_past_and_only_moves_forward() {
    let mut bench = closed_bench();
    assert!(refusal_text(bench.run(close("2023-11-15"))).contains("future"));
    assert!(refusal_text(bench.run(close("2023-10-31"))).contains("opened again"));
    bench.must_run(close("2023-11-01"));
    bench.must_run(close("2023-11-02"));
    let closed_before = Timestamp(bench.info().closed_before_unix_nanos);
    assert_eq!(closed_before, time("2023-11-02T00:00:00Z"));
}

#[test]
fn a_late_increment_is_refused_but_a_repeat_gets_its_first_answer() {
    let mut bench = closed_bench();
    let late = || incr_at("c", 4, IN_OCTOBER);
    assert_eq!(reason(bench.write(late())), Reason::PeriodClosed);
    let batch = bench.run(atomic("", vec![incr("c", 1), late()]));
    assert_eq!(reason(batch), Reason::PeriodClosed);
    let hold = bench.change_hold(add_hold("h", vec![late()], DAY));
    assert_eq!(reason(hold), Reason::PeriodClosed);

    let repeat = bench.must_write(with(late(), MSG_ID, "counted"));
    assert_eq!((repeat.duplicate, repeat.val.as_str()), (true, "4"));
    assert_eq!(
        bench
            .must_write(incr_at("c", 1, "2023-11-01T00:00:00Z"))
            .val,
        "8"
    );
    assert_eq!(october(&bench), "5");
}

#[test]
fn removing_a_counter_leaves_its_closed_totals_until_their_keep_ends() {
    let removals = [
        Kind::DeleteCounter("c".into()),
        purge("c", 0, 0),
        purge("", 99, 0),
    ];
    for removal in removals {
        let mut bench = closed_bench();
        bench.must_run(removal);
        assert_eq!(bench.value("c"), None);
        assert_eq!(october(&bench), "5");
        assert_eq!(bench.total("c", "2023-10-20", "2023-10-21"), "4");
        assert_eq!(bench.total("c", "2023-11-01", ""), "0");

        bench.must_write(incr("c", 3));
        assert_eq!(bench.total("c", "2023-10-01", ""), "8");
        bench.wait(50 * DAY);
        let by_month = changed(span("c", "2023-10-01", ""), |sum| sum.by = "month".into());
        assert_eq!(reason(bench.sum(by_month)), Reason::TotalNotKept);
    }
}

#[test]
fn a_window_that_is_closed_in_part_keeps_that_part_of_a_removed_counter() {
    // The second of these times is on no window's edge.
    for before in ["2023-11-01", "2023-11-01T07:00:00Z"] {
        let mut bench = Bench::new(with_windows(&["year", "day", "month"]));
        bench.must_write(incr_at("c", 70, IN_OCTOBER));
        bench.must_write(incr("c", 5));
        bench.must_run(close(before));
        for _ in 0..2 {
            bench.must_run(purge("c", 0, 0));
        }
        bench.must_write(incr("c", 1));

        bench.wait(60 * DAY);
        bench.must_run(close("2024-01-01"));
        for by in ["", "day", "month", "year"] {
            let year = changed(span("c", "2023-01-01", "2024-01-01"), |sum| {
                sum.by = by.into()
            });
            assert_eq!(bench.sum(year).unwrap().total.unwrap().val, "71", "{by}");
        }
    }
}

#[test]
fn only_a_purge_of_the_whole_stream_removes_closed_totals() {
    let mut bench = closed_bench();
    for windows in [&["day"][..], &["day:5d", "month:60d"]] {
        let text = refusal_text(bench.edit(with_windows(windows)));
        assert!(text.contains("that period is closed"), "{text}");
    }
    bench.edit(with_windows(&["day:40d", "month"])).unwrap();
    assert_eq!(october(&bench), "5");

    bench.must_run(purge("", 0, 0));
    assert_eq!(october(&bench), "0");
}

#[test]
fn the_correction_of_a_hold_counts_at_the_first_open_moment() {
    let mut bench = Bench::new(with_windows(&["day"]));
    bench.must_change_hold(add_hold("h", vec![incr_at("c", 10, IN_OCTOBER)], DAY));
    bench.must_run(close("2023-11-01"));
    bench.must_change_hold(settle("h", &[("c", 7)], false));
    assert_eq!(october(&bench), "10");
    assert_eq!(bench.total("c", "2023-11-01", "2023-11-02"), "-3");
}

#[test]
fn a_sourced_increment_counts_at_the_first_open_moment() {
    let mut source = Bench::counters();
    let (mut aggregate, feed) = tier("ALL", "S", with_windows(&["day"]));
    aggregate.must_run(close("2023-11-01"));
    source.must_write(incr_at("c", 6, IN_OCTOBER));
    aggregate.catch_up(&feed, &source).unwrap();
    assert_eq!(october(&aggregate), "0");
    assert_eq!(aggregate.total("c", "2023-11-01", "2023-11-02"), "6");
}
