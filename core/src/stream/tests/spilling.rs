//! The index of message ids, once it has outgrown its memory.

use super::*;
use crate::stream::{dedup::id_index::IdIndex, tables};

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// An index that spills at 2,000 ids.
fn small_index(seed: u64) -> IndexSetup {
    IndexSetup {
        seed,
        memory_bytes: 32_000,
    }
}

fn bench_with_long_window() -> Bench {
    let mut bench = Bench::new(changed(settings(true), |config| {
        config.duplicate_window = 35 * DAY.as_nanos() as i64;
    }));
    bench.restart(small_index(1));
    bench
}

fn event(id: usize) -> Write {
    with(incr("c", 1), "Nats-Msg-Id", &format!("event-{id}"))
}

/// Publishes the events with these `ids`, and lets the timers finish their work.
fn add(bench: &mut Bench, ids: std::ops::Range<usize>) {
    bench.fill(ids.len(), |number| event(ids.start + number));
    settle(bench);
}

fn settle(bench: &mut Bench) {
    while !bench.plan(&mut []).unwrap().changes.is_empty() {
        bench.step(&mut []);
    }
}

/// Checks that each of the events gets its first answer.
#[track_caller]
fn assert_remembered(bench: &mut Bench, ids: std::ops::Range<usize>) {
    let repeats = acks(bench.run(publish(ids.clone().map(event).collect())));
    for (id, ack) in ids.zip(repeats) {
        assert!(ack.duplicate, "{id}");
        assert_eq!(ack.val, (id + 1).to_string());
    }
}

fn filter_count(bench: &Bench) -> usize {
    let keys = bench.rows.by_key.keys();
    keys.filter_map(|key| tables::id_filter_of(key)).count()
}

fn hint_count(bench: &Bench) -> usize {
    IdIndex::behind(&mut **bench.index.lock()).hints().count()
}

#[test]
fn ids_last_35_days_and_a_restart_reads_only_the_newest() {
    let mut bench = bench_with_long_window();
    for part in 0..4 {
        add(&mut bench, part * 25_000..(part + 1) * 25_000);
    }
    assert!(filter_count(&bench) >= 4 * 256);
    assert!(hint_count(&bench) < 30_000);

    bench.rows.reads.set(0);
    bench.restart(small_index(2));
    assert!(bench.rows.reads.get() < filter_count(&bench) + 30);
    assert!(hint_count(&bench) < 2200);

    bench.wait(35 * DAY - Duration::from_secs(1));
    assert_remembered(&mut bench, 0..100_000);

    bench.wait(Duration::from_secs(1));
    settle(&mut bench);
    assert!(
        !bench
            .tables_in_use()
            .iter()
            .any(|table| [23, 24].contains(table))
    );
    assert_eq!(bench.must_write(event(0)).val, "100001");
}

#[test]
fn new_ids_hardly_ever_cost_a_read() {
    let mut bench = bench_with_long_window();
    add(&mut bench, 0..50_000);
    bench.rows.reads.set(0);
    bench.must_run(publish((50_000..51_000).map(event).collect()));
    assert!(bench.rows.reads.get() < 30, "{}", bench.rows.reads.get());
}

#[test]
fn a_refused_batch_leaves_nothing_in_the_index() {
    let mut bench = bench_with_long_window();
    let out_of_bounds = with(incr("d", -1), "Tally-Min", "0");
    let refused = bench.run(atomic("batch", vec![incr("c", 1), out_of_bounds]));
    assert_eq!(reason(refused), Reason::OutOfBounds);
    assert_eq!(hint_count(&bench), 0);
}

#[test]
fn a_run_that_one_leader_leaves_unfinished_is_written_again_by_the_next() {
    for steps in [1, 100, 250] {
        let mut bench = bench_with_long_window();
        bench.fill(3000, event);
        (0..steps).for_each(|_| _ = bench.step(&mut []));
        assert!((1..256).contains(&filter_count(&bench)));

        bench.restart(small_index(2));
        assert_remembered(&mut bench, 0..3000);
        settle(&mut bench);
        bench.restart(small_index(3));
        assert!(hint_count(&bench) < 1200);
        assert_remembered(&mut bench, 0..3000);
    }
}

#[test]
fn the_oldest_run_goes_when_the_window_has_left_it_and_later_ones_stay() {
    let mut bench = bench_with_long_window();
    add(&mut bench, 0..2000);
    bench.wait(DAY);
    add(&mut bench, 2000..4000);
    assert_eq!(filter_count(&bench), 2 * 256);

    bench.wait(34 * DAY);
    settle(&mut bench);
    assert_eq!(filter_count(&bench), 256);
    assert_remembered(&mut bench, 2000..4000);
    assert!(!bench.must_write(event(1999)).duplicate);
}

#[test]
fn nothing_spills_before_the_upgrade_and_all_of_it_afterwards() {
    let mut bench = bench_with_long_window();
    bench.level = Level::ONE;
    add(&mut bench, 0..10_000);
    assert_eq!(filter_count(&bench), 0);

    bench.level = Level::TWO;
    settle(&mut bench);
    bench.restart(small_index(2));
    // Only the ids of the last row, which is not full yet, are left out.
    assert!(hint_count(&bench) < 1000);
    assert_remembered(&mut bench, 0..10_000);
}

/// A crash in a checkpoint leaves some rows newer than others, and the log is then replayed.
#[test]
fn an_index_that_is_loaded_from_a_torn_checkpoint_is_whole_after_the_replay() {
    for newer_tables in [3..4, 23..25] {
        let mut bench = bench_with_long_window();
        add(&mut bench, 0..2500);
        let mut torn = bench::MemoryRows {
            by_key: bench.rows.by_key.clone(),
            ..Default::default()
        };
        bench.log = Some(Vec::new());
        bench.fill(2500, |id| event(2500 + id));
        (0..100).for_each(|_| _ = bench.step(&mut []));
        bench.restart(small_index(2));
        add(&mut bench, 5000..8000);

        let newer = bench.rows.by_key.clone().into_iter();
        torn.by_key
            .extend(newer.filter(|(key, _)| newer_tables.contains(&key[0])));
        let mut index = new_index(small_index(3));
        index.load(&torn).unwrap();
        for entry in bench.log.take().unwrap() {
            for change in rows::unpack(&entry).unwrap() {
                index.observe(change).unwrap();
            }
        }
        bench.index = Mutex::new(index);
        assert_remembered(&mut bench, 0..8000);
    }
}
