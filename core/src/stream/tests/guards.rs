//! Guards that must hold or be refused, and never be ignored: headers, expectations, and the size
//! of an answer.

use prost::Message as _;
use tallystream_proto::header::{
    EXPECTED_LAST_SUBJECT_SEQ, EXPECTED_LAST_SUBJECT_SEQ_SUBJECT, MSG_ID,
};

use super::*;
use crate::stream::bounds::{
    EXPECTATION_MESSAGES_MAX, EXPECTATION_SUBJECTS_MAX, RESULTS_BYTES_MAX,
};

#[test]
fn a_near_miss_of_our_headers_is_refused_with_the_right_spelling() {
    let mut bench = Bench::counters();
    for (name, said) in [
        ("tally-max", "spelling is Tally-Max"),
        ("TALLY-MIN", "spelling is Tally-Min"),
        ("Tally-Txn-ID", "spelling is Tally-Txn-Id"),
        ("Tally-TxnId", "spelling is Tally-Txn-Id"),
        ("tally_txn_id", "spelling is Tally-Txn-Id"),
        ("Taly-Max", "spelling is Tally-Max"),
        ("TallyMax", "spelling is Tally-Max"),
        ("tally-expected-fence", "spelling is Tally-Expected-Fence"),
        ("nats-msg-id", "spelling is Nats-Msg-Id"),
        ("Nats-MsgId", "spelling is Nats-Msg-Id"),
        ("Tally-Rate-Limit", "are reserved"),
    ] {
        let error = bench.write(with(incr("c", 1), name, "0")).unwrap_err();
        assert_eq!(error.reason(), Reason::BadRequest, "{name}: {error}");
        assert!(error.message.ends_with(said), "{name}: {error}");
    }
    assert_eq!(bench.state().messages, 0);

    for name in [
        "Tallying",
        "Total-Max",
        "traceparent",
        "X-Tally-Max",
        "T",
        "Tally-Merged-From",
    ] {
        bench.must_write(with(incr("c", 1), name, "0"));
    }
    let lower_case = with(plain("c", ""), "nats-incr", "1");
    let error = bench.write(lower_case).unwrap_err();
    assert!(error.message.contains("nats-incr is not one"), "{error}");
}

#[test]
fn a_header_with_one_meaning_may_not_have_two_values() {
    let mut bench = Bench::counters();
    let twice = |first, second| with(with(incr("c", 1), MSG_ID, first), MSG_ID, second);
    assert!(refusal_text(bench.write(twice("a", "b"))).contains("given twice"));
    assert_eq!(bench.must_write(twice("a", "a")).val, "1");
    assert_eq!(bench.must_write(twice("", "b")).val, "2");
}

/// A write that expects `seq` to be the last sequence under `filter`.
fn expecting(seq: usize, filter: &str) -> Write {
    let write = with(
        plain("order.1.next", ""),
        EXPECTED_LAST_SUBJECT_SEQ,
        &seq.to_string(),
    );
    with(write, EXPECTED_LAST_SUBJECT_SEQ_SUBJECT, filter)
}

#[test]
fn an_expectation_can_be_about_another_subject_or_a_filter() {
    for (seq, filter, expected) in [
        (2, "order.1.*", Ok(4)),
        (1, "order.1.*", Err(10071)),
        (0, "order.1.*", Err(10071)),
        (1, "order.1.made", Ok(4)),
        (3, "order.*.made", Ok(4)),
        (3, ">", Ok(4)),
        (0, "order.3.*", Ok(4)),
        (0, "", Ok(4)),
        (0, "order..x", Err(10003)),
    ] {
        for is_reversed in [false, true] {
            let mut write = expecting(seq, filter);
            if is_reversed {
                write.headers.reverse();
            }
            // They share an entry, so the earlier writes are not in rows yet.
            let writes = vec![
                plain("order.1.made", ""),
                plain("order.1.paid", ""),
                plain("order.2.made", ""),
                write,
            ];
            let outcome = Bench::new(settings(false)).must_run(publish(writes));
            let result = write_results(outcome).remove(3);
            assert_eq!(
                result.map(|ack| ack.seq).map_err(|error| error.err_code),
                expected,
                "{seq} under {filter}"
            );
        }
    }
    let alone = with(plain("a", ""), EXPECTED_LAST_SUBJECT_SEQ_SUBJECT, "a");
    let result = Bench::new(settings(false)).write(alone);
    assert_eq!(result.unwrap_err().err_code, 10193);
}

#[test]
fn an_expectation_that_would_take_too_long_is_an_error_and_no_guess() {
    let mut bench = Bench::new(settings(false));
    bench.must_write(plain("order.old.x", ""));
    bench.fill(EXPECTATION_SUBJECTS_MAX, |nth| {
        plain(&format!("order.{nth}.y"), "")
    });
    assert_eq!(
        bench.write(expecting(2, "*.*.x")).unwrap_err().message,
        "wrong last sequence: 1"
    );

    bench.fill(EXPECTATION_MESSAGES_MAX, |_| plain("other", ""));
    let result = bench.write(expecting(1, "*.*.x"));
    assert!(refusal_text(result).contains("cannot be checked"));

    bench.must_write(expecting(1, "order.old.*"));
}

/// For each write of a batch, why it was refused, if it was.
fn reasons(outcome: &Outcome) -> Vec<Option<Reason>> {
    let results = write_results(outcome.clone()).into_iter();
    results.map(|result| Some(result.err()?.reason())).collect()
}

#[test]
fn a_write_whose_result_would_not_fit_is_not_stored_and_can_be_sent_again() {
    let mut bench = Bench::counters();
    bench.must_write(incr("big", "1".repeat(20_000)));
    let producer = Some(bench.producer());
    let mut writes = vec![incr("big", 1); 10];
    writes.extend([with(incr("big", 1), "Tally-Max", "0"), incr("small", 1)]);
    let batch = |results_bytes_max| Command {
        producer,
        results_bytes_max,
        kind: Some(publish(writes.clone())),
        ..Command::default()
    };

    let outcome = bench.run_one(batch(70_000));
    assert!(outcome.encoded_len() < 70_000);
    assert_eq!(
        reasons(&outcome),
        [vec![None; 3], vec![Some(Reason::Overloaded); 8], vec![None]].concat()
    );
    assert_eq!(bench.state().messages, 5);

    let outcome = bench.run_one(batch(0));
    assert_eq!(
        reasons(&outcome),
        [vec![None; 10], vec![Some(Reason::OutOfBounds), None]].concat()
    );
    assert_eq!(bench.state().messages, 12);
}

#[test]
fn an_atomic_batch_whose_acks_would_not_fit_is_refused() {
    let mut bench = Bench::counters();
    bench.must_write(incr("big", "1".repeat(20_000)));
    let writes = vec![incr("big", 1); RESULTS_BYTES_MAX / 20_000 + 1];
    let error = bench.run(atomic("", writes)).unwrap_err();
    assert!(
        error.message.contains("bytes of values in its acks"),
        "{error}"
    );
    assert_eq!(bench.state().messages, 1);
}
