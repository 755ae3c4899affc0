//! The three ways to count once: transaction ids, producers and message ids.

use tallystream_proto::header::{MSG_ID, TXN_ID};

use super::*;
use crate::{
    machine::encoding::StoredRow,
    stream::{
        bounds::{LEVEL_ONE_IDS_MAX, PRODUCER_IDLE, PRODUCER_WINDOW},
        head::Head,
        tables,
    },
};

/// Sends each transaction in turn to one counter, and returns the total and the ones taken for
/// repeats.
fn transactions(txn_history: i64, sent: &[(&'static str, i64)]) -> (String, Vec<&'static str>) {
    let mut bench = Bench::new(StreamConfig {
        txn_history,
        ..settings(true)
    });
    let mut repeats = Vec::new();
    for &(id, amount) in sent {
        let ack = bench.must_write(with(incr("c", amount), TXN_ID, id));
        if ack.duplicate {
            repeats.push(id);
        }
    }
    (bench.value("c").unwrap(), repeats)
}

/// `producer` as it numbers the request `sequence`, when it has all answers below `floor`.
fn at(producer: Producer, sequence: u64, floor: u64) -> Option<Producer> {
    Some(Producer {
        sequence,
        floor,
        ..producer
    })
}

#[test]
fn remembering_all_transactions_totals_150() {
    assert_eq!(
        transactions(-1, &[("txn1", 50), ("txn1", 50), ("txn2", 100)]),
        ("150".into(), vec!["txn1"])
    );
}

#[test]
fn remembering_the_last_transaction_totals_160() {
    let sent = [("txn1", 50), ("txn1", 50), ("txn2", 100), ("txn3", 10)];
    assert_eq!(transactions(1, &sent), ("160".into(), vec!["txn1"]));
}

#[test]
fn remembering_five_transactions_totals_330() {
    let sent = [
        ("txn1", 50),
        ("txn2", 10),
        ("txn3", 100),
        ("txn1", 50),
        ("txn4", 100),
        ("txn5", 20),
        ("txn6", 20),
        ("txn7", 30),
    ];
    assert_eq!(transactions(5, &sent), ("330".into(), vec!["txn1"]));
}

#[test]
fn two_producers_of_which_one_retries_total_260() {
    let mut bench = Bench::counters();
    let first = bench.producer();
    let second = bench.producer();
    let answer = bench.write_as(at(first, 1, 1), incr("c", 50));
    assert_eq!(bench.write_as(at(first, 1, 1), incr("c", 50)), answer);

    bench.write_as(at(first, 2, 2), incr("c", 100)).unwrap();
    bench.write_as(at(second, 1, 1), incr("c", 10)).unwrap();
    bench.write_as(at(second, 2, 2), incr("c", 100)).unwrap();
    assert_eq!(bench.value("c").unwrap(), "260");
}

#[test]
fn a_transaction_is_forgotten_only_by_later_ones() {
    assert_eq!(
        transactions(1, &[("a", 1), ("b", 10), ("a", 1), ("a", 1)]),
        ("12".into(), vec!["a"])
    );

    let mut bench = Bench::counters();
    bench.must_write(with(incr("c", 5), TXN_ID, "t"));
    bench.wait(Duration::from_secs(400 * 24 * 3600));
    bench.must_run(Kind::ResetCounter("c".into()));
    let repeat = bench.must_write(with(incr("c", 5), TXN_ID, "t"));
    assert_eq!(repeat.seq, 1);
    assert_eq!(repeat.val.as_str(), "5");
    assert!(repeat.duplicate);

    let elsewhere = bench.must_write(with(incr("other", 5), TXN_ID, "t"));
    assert!(!elsewhere.duplicate);
}

#[test]
fn a_producer_gets_its_first_answer_for_refused_and_overtaken_writes() {
    let mut bench = Bench::new(StreamConfig {
        max_msgs: 1,
        ..settings(true)
    });
    let producer = bench.producer();
    let later = bench.write_as(at(producer, 2, 0), incr("a", 1)).unwrap();
    assert_eq!(
        reason(bench.write_as(at(producer, 1, 0), incr("b", 1))),
        Reason::StoreRefused
    );

    let overtaken = bench.write_as(at(producer, 0, 0), incr("a", 1)).unwrap();
    assert_eq!(overtaken.val, "2");

    // There is room now, but the client has been told that this write failed.
    bench.must_run(purge("", 0, 0));
    assert_eq!(
        reason(bench.write_as(at(producer, 1, 0), incr("b", 1))),
        Reason::StoreRefused
    );
    assert_eq!(bench.write_as(at(producer, 2, 0), incr("a", 1)), Ok(later));
    assert_eq!(bench.state().messages, 0);
}

#[test]
fn two_copies_of_a_batch_in_one_entry_count_once() {
    let mut bench = Bench::counters();
    let producer = at(bench.producer(), 0, 0);
    let batch = command_as(producer, publish(vec![incr("c", 1); 3]));
    let outcomes = bench.run_all(vec![batch.clone(), batch]);
    assert_eq!(outcomes[0], outcomes[1]);
    assert_eq!(bench.value("c").unwrap(), "3");
}

#[test]
fn a_batch_that_keeps_order_waits_for_the_one_before() {
    let mut bench = Bench::counters();
    let producer = bench.producer();
    let batch = |sequence, amount| Command {
        producer: at(producer, sequence, 0),
        keeps_order: true,
        kind: Some(publish(vec![incr("c", amount); 2])),
        ..Command::default()
    };
    let outcomes = bench.run_all(vec![batch(2, 10), batch(0, 1), batch(2, 10)]);
    assert_eq!(
        outcomes[0].refusal.as_ref().unwrap().reason(),
        Reason::Unavailable
    );

    let messages = bench.scan("c", false).into_iter();
    assert_eq!(
        Vec::from_iter(messages.map(|message| message.body)),
        [1, 2, 12, 22].map(|val| format!(r#"{{"val":"{val}"}}"#))
    );
}

#[test]
fn a_sequence_outside_the_window_is_an_error_and_no_count() {
    let mut bench = Bench::counters();
    let producer = bench.producer();
    bench.write_as(at(producer, 0, 0), incr("c", 1)).unwrap();
    bench
        .write_as(at(producer, PRODUCER_WINDOW, 1), incr("c", 1))
        .unwrap();
    assert_eq!(
        reason(bench.write_as(at(producer, 0, 0), incr("c", 1))),
        Reason::ProducerExpired
    );
    assert_eq!(
        reason(bench.write_as(at(producer, PRODUCER_WINDOW + 1, 1), incr("c", 1))),
        Reason::BadRequest
    );
    assert_eq!(
        reason(bench.write_as(at(producer, u64::MAX, u64::MAX), incr("c", 1))),
        Reason::BadRequest
    );
    assert_eq!(bench.value("c").unwrap(), "2");
}

#[test]
fn an_idle_producer_expires_and_leaves_nothing_behind() {
    let mut bench = Bench::counters();
    bench.must_write(incr("c", 0));
    let rows = bench.rows.by_key.len();
    let idle = bench.producer();
    let busy = bench.producer();
    for sequence in 0..20 {
        bench.write_as(at(idle, sequence, 0), incr("c", 1)).unwrap();
    }
    bench.wait(PRODUCER_IDLE - Duration::from_secs(1));
    bench.write_as(at(busy, 0, 0), incr("c", 1)).unwrap();
    bench.wait(Duration::from_secs(2));
    assert_eq!(
        reason(bench.write_as(at(idle, 0, 0), incr("c", 1))),
        Reason::ProducerExpired
    );
    assert_eq!(
        bench.write_as(at(busy, 0, 0), incr("c", 1)).unwrap().val,
        "21"
    );

    bench.wait(2 * PRODUCER_IDLE);
    assert_eq!(bench.rows.by_key.len(), rows);
    assert_eq!(bench.wake_at, None);
}

#[test]
fn a_repeated_reset_spares_the_increments_made_since() {
    let mut bench = Bench::counters();
    let producer = at(bench.producer(), 0, 0);
    bench.must_write(incr("c", 7));
    let first = bench.run_as(producer, Kind::ResetCounter("c".into()));
    bench.must_write(incr("c", 1));
    assert_eq!(
        bench.run_as(producer, Kind::ResetCounter("c".into())),
        first
    );
    assert_eq!(first.unwrap().val, "7");
    assert_eq!(bench.value("c").unwrap(), "1");
}

#[test]
fn message_ids_last_for_their_window_and_survive_a_rebuilt_index() {
    let mut bench = Bench::counters();
    bench.fill(20_000, |id| with(incr("c", 1), MSG_ID, &id.to_string()));
    bench.restart(IndexSetup {
        seed: 2,
        ..IndexSetup::default()
    });

    bench.wait(Duration::from_secs(119));
    for id in [0, 777, 19_999] {
        let repeat = bench.must_write(with(incr("c", 1), MSG_ID, &id.to_string()));
        assert!(repeat.duplicate);
        assert_eq!(repeat.val, (id + 1).to_string());
    }
    bench.wait(Duration::from_secs(1));
    assert!(!bench.tables_in_use().contains(&3));
    assert_eq!(
        bench.must_write(with(incr("c", 1), MSG_ID, "0")).val,
        "20001"
    );
}

#[test]
fn at_level_one_a_full_window_pushes_back_and_forgets_nothing() {
    let mut bench = Bench::counters();
    bench.level = Level::ONE;
    let producer = at(bench.producer(), 0, 0);
    bench.must_write(with(incr("c", 1), MSG_ID, "old"));
    let set_ids = |bench: &mut Bench, ids| {
        let mut head = Head::from_row(&bench.rows.by_key[&tables::head()]).unwrap();
        head.window.ids = ids;
        bench.set_row(&tables::head(), head.to_row());
    };
    set_ids(&mut bench, LEVEL_ONE_IDS_MAX);
    assert_eq!(
        reason(bench.write_as(producer, with(incr("c", 1), MSG_ID, "new"))),
        Reason::Overloaded
    );

    let repeat = bench.must_write(with(incr("c", 1), MSG_ID, "old"));
    assert!(repeat.duplicate);

    set_ids(&mut bench, LEVEL_ONE_IDS_MAX - 1);
    let retried = bench.write_as(producer, with(incr("c", 1), MSG_ID, "new"));
    assert_eq!(retried.unwrap().val, "2");

    bench.level = Level::TWO;
    assert_eq!(
        bench.must_write(with(incr("c", 1), MSG_ID, "more")).val,
        "3"
    );
}
