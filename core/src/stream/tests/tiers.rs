//! The windows of an aggregate, which has to count each increment when its first tier did.

use tallystream_proto::{
    header,
    peer::{Import, feed},
    v1::StreamSource,
};

use super::*;

const HOUR: Duration = Duration::from_secs(3600);

/// A stream `name` with the settings `config` that follows `upstream`, and the feed for that.
pub fn tier(name: &str, upstream: &str, config: StreamConfig) -> (Bench, feed::Kind) {
    let source = StreamSource {
        name: upstream.into(),
        ..StreamSource::default()
    };
    let config = StreamConfig {
        name: name.into(),
        subjects: vec!["c".into()],
        sources: vec![source.clone()],
        ..config
    };
    (
        Bench::of_incarnation(name.len() as u64 + 10, config),
        feed::Kind::Source(source),
    )
}

/// Lets `down` take in all of `up`, an hour after that was written.
fn follow((down, feed): &mut (Bench, feed::Kind), up: &Bench) {
    down.now = up.now + HOUR.as_nanos() as u64;
    down.catch_up(feed, up).unwrap();
}

/// Whether `amount` is what a sum says that the counter has in no window.
fn has_unplaced(bench: &Bench, amount: i64) -> bool {
    let sum = bench.sum(span("c", "2100-01-01", "2100-01-02")).unwrap();
    sum.total.unwrap().unplaced == amount.to_string()
}

#[test]
fn the_top_tier_places_each_increment_in_the_window_of_the_first() {
    for middle_has_counters in [true, false] {
        let mut first = Bench::counters();
        let mut middle = tier("MIDDLE", "S", settings(middle_has_counters));
        let mut top = tier("TOP", "MIDDLE", with_windows(&["hour"]));
        let start = Timestamp(first.now);
        let late = start - 5 * HOUR;

        // The first 100 are trimmed before anybody has followed them.
        first.must_write(incr("c", 100));
        first.must_write(incr("c", 1));
        first.must_run(purge("c", 0, 1));
        first.must_write(with(incr("c", 20), header::TIME, &late.to_rfc3339()));
        first.must_change_hold(add_hold("h", vec![incr("c", 7)], 9 * HOUR));
        first.wait(2 * HOUR);
        first.must_change_hold(settle("h", &[("c", 3)], false));
        follow(&mut middle, &first);

        first.must_run(Kind::ResetCounter("c".into()));
        first.must_write(incr("c", 5));
        follow(&mut middle, &first);
        follow(&mut top, &middle.0);

        let shown = middle.0.scan(">", false);
        assert!(
            shown
                .iter()
                .all(|message| message.header(header::COUNTED).is_none())
        );

        let top = &mut top.0;
        let totals = [late, start, start + 2 * HOUR, start + 3 * HOUR]
            .map(|time| top.used("c", "hour", time));
        assert_eq!(totals, ["20", "4", "5", "0"]);
        assert_eq!(top.value("c").unwrap(), "5");
        assert!(has_unplaced(top, 100));
    }
}

#[test]
fn a_restored_source_counts_nothing_twice_and_a_new_one_counts_again() {
    let mut source = Bench::counters();
    let mut aggregate = tier("ALL", "S", with_windows(&["day"]));
    let start = Timestamp(source.now);
    source.must_write(incr("c", 10));
    let (rows, _) = digest::packed_page(&source.rows, b"").unwrap();
    source.must_write(incr("c", 5));
    follow(&mut aggregate, &source);

    let mut restored = Bench::of_incarnation(2, settings(true));
    restored.must_run(Kind::Import(Import {
        number: 1,
        rows: rows.into(),
        is_last: true,
    }));
    follow(&mut aggregate, &restored);
    assert_eq!(aggregate.0.value("c").unwrap(), "10");
    assert_eq!(aggregate.0.used("c", "day", start), "15");
    assert!(has_unplaced(&aggregate.0, -5));

    // This shows the value that the aggregate has seen last, and yet it is new usage.
    let mut made_anew = Bench::of_incarnation(3, settings(true));
    made_anew.now += 1;
    made_anew.must_write(incr("c", 10));
    follow(&mut aggregate, &made_anew);
    assert_eq!(aggregate.0.value("c").unwrap(), "10");
    assert_eq!(aggregate.0.used("c", "day", start), "25");
}

#[test]
fn a_client_cannot_keep_its_increment_out_of_an_aggregates_windows() {
    let mut source = Bench::counters();
    let mut aggregate = tier("ALL", "S", with_windows(&["day"]));
    source.must_write(with(incr("c", 7), header::MERGED_FROM, "x"));
    follow(&mut aggregate, &source);
    assert_eq!(aggregate.0.used("c", "day", Timestamp(source.now)), "7");
}

#[test]
fn an_increment_from_far_ahead_is_in_no_window() {
    let mut source = Bench::counters();
    let (mut aggregate, feed) = tier("ALL", "S", with_windows(&["day"]));
    source.wait(48 * HOUR);
    source.must_write(incr("c", 7));
    aggregate.catch_up(&feed, &source).unwrap();
    assert!(has_unplaced(&aggregate, 7));
}

#[test]
fn an_unplaced_amount_goes_with_the_later_of_the_value_and_the_last_total() {
    for max_age in [HOUR, 9 * HOUR] {
        let config = changed(with_windows(&["hour:4h"]), |config| {
            config.max_age = max_age.as_nanos() as i64
        });
        let mut aggregate = tier("ALL", "S", config);
        let mut source = Bench::counters();
        source.must_write(incr("c", 100));
        source.must_write(incr("c", 1));
        source.must_run(purge("c", 0, 1));
        follow(&mut aggregate, &source);

        let aggregate = &mut aggregate.0;
        aggregate.wait(2 * HOUR);
        assert!(has_unplaced(aggregate, 100));
        aggregate.wait(8 * HOUR);
        assert!(!aggregate.tables_in_use().contains(&110));
    }
}
