//! Setting counters, and importing rows.

use tallystream_proto::v1::{
    ImportCountersRequest, ImportCountersResponse, ImportPosition, ImportRow, import_row::Change,
};

use super::*;

const YEAR: Duration = Duration::from_secs(365 * 86_400);

#[test]
fn a_set_stores_the_difference_and_counts_in_no_window() {
    let mut bench = Bench::new(with_windows(&["day"]));
    bench.must_run(set("c", 10, "0"));
    bench.must_write(incr("c", 5));
    let refusal = bench.run(set("c", 1, "10")).unwrap_err();
    assert_eq!(
        (refusal.reason(), &*refusal.val),
        (Reason::WrongValue, "15")
    );

    bench.must_run(set("c", -2, "15"));
    assert_eq!(bench.value("c").unwrap(), "-2");
    assert_eq!(bench.recount("c").sum, "-2");
    assert_eq!(bench.total("c", "2023-11-14", ""), "5");

    bench.must_change_hold(add_hold("h", vec![incr("c", 1)], YEAR));
    assert_eq!(reason(bench.run(set("c", 0, ""))), Reason::CounterHeld);
}

/// The row with this `number`, from 1, which adds that number.
fn row(number: u64) -> ImportRow {
    ImportRow {
        subject: "c".into(),
        change: Some(Change::Amount(number.to_string())),
        checksum: number,
        ..ImportRow::default()
    }
}

/// The request for the rows after the first `after`, up to the row `last`.
fn rows(after: u64, last: u64) -> ImportCountersRequest {
    ImportCountersRequest {
        import_id: "file".into(),
        after: Some(ImportPosition {
            rows: after,
            checksum: after,
        }),
        rows: (after + 1..=last).map(row).collect(),
        ..Default::default()
    }
}

fn import(
    bench: &mut Bench,
    request: ImportCountersRequest,
) -> Result<ImportCountersResponse, Error> {
    Ok(bench.run(Kind::ImportCounters(request))?.imported.unwrap())
}

#[test]
fn each_row_counts_once_however_much_later_and_however_the_rows_are_batched() {
    let mut bench = Bench::counters();
    import(&mut bench, rows(0, 4)).unwrap();
    bench.wait(YEAR);
    for (after, last, skipped, imported) in [(0, 2, 2, 4), (2, 7, 2, 7), (7, 10, 0, 10)] {
        let response = import(&mut bench, rows(after, last)).unwrap();
        assert_eq!(
            (response.skipped, response.imported_rows),
            (skipped, imported)
        );
    }
    assert_eq!(bench.value("c").unwrap(), "55");
}

#[test]
fn rows_that_leave_a_gap_or_follow_other_rows_are_refused() {
    let mut bench = Bench::counters();
    import(&mut bench, rows(0, 2)).unwrap();
    assert!(refusal_text(import(&mut bench, rows(3, 4))).contains("cannot go on after 3"));
    let other_file = changed(rows(0, 3), |request| request.rows[1].checksum = 99);
    assert_eq!(reason(import(&mut bench, other_file)), Reason::IdReused);
    assert_eq!(bench.value("c").unwrap(), "3");
}

#[test]
fn a_refused_row_stops_the_import_and_a_dry_run_finds_it_without_a_change() {
    let mut bench = Bench::counters();
    let flawed = changed(rows(0, 4), |request| request.rows[2].time = "soon".into());
    for (dry_run, value) in [(true, None), (false, Some("3".to_owned()))] {
        let request = changed(flawed.clone(), |request| request.dry_run = dry_run);
        let response = import(&mut bench, request).unwrap();
        assert_eq!(response.taken, 2);
        assert!(response.refusal.unwrap().message.contains("soon"));
        assert_eq!(bench.value("c"), value);
    }
    import(&mut bench, rows(0, 4)).unwrap();
    assert_eq!(bench.value("c").unwrap(), "10");
}

#[test]
fn a_rows_own_id_is_a_message_id() {
    let mut bench = Bench::counters();
    bench.must_write(with(incr("c", 1), "Nats-Msg-Id", "x"));
    let mut request = rows(0, 4);
    request.rows[3].change = Some(Change::Value("0".into()));
    for (row, id) in request.rows.iter_mut().zip(["x", "x", "y", "y"]) {
        row.id = id.into();
    }
    let response = import(&mut bench, request).unwrap();
    assert_eq!((response.duplicates, response.mismatches), (3, vec![1, 3]));
    assert_eq!(bench.value("c").unwrap(), "4");
}

#[test]
fn a_time_without_an_offset_is_in_the_streams_zone_unless_its_clocks_show_it_twice() {
    let mut bench = Bench::new(changed(with_windows(&["day"]), |config| {
        config.time_zone = Some("Europe/Berlin".into())
    }));
    let mut request = rows(0, 4);
    let times = [
        "2023-10-29",
        "2023-10-29T23:30:00",
        "2023-10-29T23:30:00Z",
        "2023-10-29T02:30:00",
    ];
    for (row, time) in request.rows.iter_mut().zip(times) {
        row.time = time.into();
    }
    let refusal = import(&mut bench, request).unwrap().refusal.unwrap();
    assert!(refusal.message.contains("twice"), "{refusal}");
    assert_eq!(bench.total("c", "2023-10-29", "2023-10-30"), "3");
    assert_eq!(bench.total("c", "2023-10-30", "2023-10-31"), "3");
}
