//! Dead letters, handed from one core to another as the leaders would hand them.

use proptest::{collection::vec, prelude::*};
use tallystream_proto::{
    header,
    peer::{Forward, SettleDeadLetters, feed},
    v1::StreamSource,
};

use super::*;
use crate::stream::{bounds::TERM_REASON_BYTES_MAX, take_back_dead_letter};

/// A work queue under `jobs.>`, whose consumer `W` tries each job twice and then sends it to
/// `failed`.
fn queue() -> Bench {
    let mut bench = Bench::new(configured(
        json!({ "subjects": ["jobs.>"], "retention": "workqueue" }),
    ));
    bench.must_run(create(sending_to("failed")));
    bench
}

fn sending_to(subject: &str) -> ConsumerConfig {
    worker_with(json!({ "dead_letter": subject, "max_deliver": 2, "ack_wait": "1s" }))
}

fn terminate(seq: u64, reason: &str) -> Kind {
    let Kind::Acknowledge(mut request) = answer("W", [seq], AckKind::Term) else {
        unreachable!()
    };
    request.term_reasons.insert(seq, reason.to_owned());
    Kind::Acknowledge(request)
}

fn settle_upto(taken_upto: u64, error: &str) -> Kind {
    Kind::SettleDeadLetters(SettleDeadLetters {
        consumer: Some(named("W")),
        taken_upto,
        error: error.to_owned(),
    })
}

impl Bench {
    fn waiting_letters(&self) -> Forward {
        let answer = self.ask(query::Kind::DeadLetters(named("W")));
        answer.forward.unwrap_or_default()
    }

    /// Takes `letters` in. Returns the number of the last that it has, and why it lacks the next.
    fn take_letters(&mut self, letters: Forward) -> (u64, Option<Error>) {
        let mut taken_upto = 0;
        let results = write_results(self.must_run(Kind::Forward(letters.clone())));
        for (number, result) in letters.numbers.into_iter().zip(results) {
            match result {
                Ok(_) => taken_upto = number,
                Err(error) => return (taken_upto, Some(error)),
            }
        }
        (taken_upto, None)
    }

    /// Adds `count` jobs, and terminates them.
    fn fail_jobs(&mut self, count: u32) {
        self.fill(count as usize, |_| plain("jobs.a", "job"));
        let delivered = self.deliveries(fetch("W", count));
        self.must_run(answer(
            "W",
            delivered.iter().map(|(seq, _)| *seq),
            AckKind::Term,
        ));
    }
}

#[test]
fn a_letter_has_its_body_its_headers_its_origin_and_its_cause() {
    let mut queue = queue();
    let job = with(plain("jobs.a", "one"), header::MSG_ID, "id");
    let job = with(job, header::EXPECTED_LAST_SEQ, "0");
    queue.must_write(job.clone());
    queue.must_write(plain("jobs.b", "two"));
    for _ in 0..2 {
        queue.must_run(fetch("W", 1));
        queue.wait(SECOND);
    }
    queue.must_run(fetch("W", 1));
    queue.must_run(terminate(2, "no such user"));

    // The stream has the job's id already, and is not at the sequence that the job expected.
    let mut failed = Bench::new(settings(false));
    failed.must_write(with(plain("other", ""), header::MSG_ID, "id"));
    assert_eq!(failed.take_letters(queue.waiting_letters()), (2, None));

    let letters = failed.scan("failed", false);
    let own_headers = |letter: &Message| {
        let named = letter.headers.iter().filter_map(|Header { name, value }| {
            Some(format!(
                "{} {value}",
                name.strip_prefix(header::DEAD_LETTER_PREFIX)?
            ))
        });
        Vec::from_iter(named).join(", ")
    };
    assert_eq!(
        Vec::from_iter(letters.iter().map(own_headers)),
        [
            "Stream S, Subject jobs.a, Sequence 1, Consumer W, Deliveries 2, Cause max_deliver",
            "Stream S, Subject jobs.b, Sequence 2, Consumer W, Deliveries 1, Cause terminated, \
             Reason no such user",
        ]
    );
    assert_eq!(
        take_back_dead_letter(letters[0].clone()),
        Some(("S".to_owned(), job))
    );
}

#[test]
fn a_job_leaves_its_queue_only_when_its_letter_has_been_taken() {
    let mut queue = queue();
    queue.fail_jobs(3);
    queue.must_run(answer("W", [1], AckKind::Ack));
    queue.wait(3600 * SECOND);
    assert_eq!(queue.seqs(), [1, 2, 3]);
    assert_eq!(queue.deliveries(fetch("W", 9)), []);

    let mut failed = Bench::new(configured(json!({ "max_msgs": 2, "discard": "new" })));
    let (taken_upto, error) = failed.take_letters(queue.waiting_letters());
    queue.must_run(settle_upto(taken_upto, &error.unwrap().message));
    let info = queue.consumer("W");
    assert_eq!(queue.seqs(), [3]);
    assert_eq!(info.num_dead_letters_waiting, 1);
    assert!(info.dead_letter_error.contains("is full"), "{info:?}");

    let refusal = refusal_text(queue.run(update(sending_to(""))));
    assert!(refusal.contains("dead letters are waiting"), "{refusal}");
    queue.must_run(update(sending_to("elsewhere")));
    assert_eq!(queue.waiting_letters().writes[0].subject, "elsewhere");

    queue.must_run(settle_upto(3, ""));
    assert_eq!(queue.seqs(), [0; 0]);
    assert_eq!(queue.consumer("W").num_dead_letters_waiting, 0);
}

#[test]
fn a_letter_goes_with_its_message_and_keeps_an_ephemeral_consumer_alive() {
    let mut queue = queue();
    queue.must_run(update(ConsumerConfig {
        inactive_threshold: 5_000_000_000,
        ..sending_to("failed")
    }));
    queue.fail_jobs(3);
    queue.wait(3600 * SECOND);

    queue.must_run(Kind::DeleteMessage(2));
    assert_eq!(queue.waiting_letters().numbers, [1, 3]);
    queue.must_run(purge("", 0, 0));
    queue.wait(3600 * SECOND);
    assert_eq!(queue.state().consumer_count, 0);
}

#[test]
fn the_ttl_of_a_job_does_not_end_its_letter_and_counts_again_when_it_is_back() {
    let with_ttls = || {
        Bench::new(configured(
            json!({ "subjects": ["jobs.>"], "allow_msg_ttl": true }),
        ))
    };
    let mut queue = with_ttls();
    queue.must_run(create(sending_to("failed")));
    queue.must_write(with(plain("jobs.a", ""), header::TTL, "5"));
    queue.must_run(fetch("W", 1));
    queue.must_run(terminate(1, ""));

    let mut failed = with_ttls();
    failed.take_letters(queue.waiting_letters());
    failed.wait(60 * SECOND);
    queue.wait(60 * SECOND);
    let (_, job) = take_back_dead_letter(failed.scan(">", false).remove(0)).unwrap();
    queue.take_letters(Forward {
        sender: "redrive".into(),
        numbers: vec![1],
        writes: vec![job],
    });
    assert_eq!(queue.seqs(), [2]);
    queue.wait(5 * SECOND);
    assert_eq!(queue.state().messages, 0);
}

#[test]
fn a_job_of_the_largest_size_can_become_a_letter() {
    let mut queue = queue();
    let body = vec![7; tallystream_proto::MESSAGE_BYTES_MAX];
    queue.must_write(plain("jobs.a", body.clone()));
    queue.must_run(fetch("W", 1));
    queue.must_run(terminate(1, &"x".repeat(TERM_REASON_BYTES_MAX)));

    let mut failed = Bench::new(settings(false));
    assert_eq!(failed.take_letters(queue.waiting_letters()), (1, None));
    assert_eq!(failed.scan(">", false)[0].body, body);

    // Nor is the letter too large for a stream that follows.
    let source = StreamSource {
        name: "S".into(),
        ..StreamSource::default()
    };
    for (given, feed) in [
        (
            json!({ "mirror": { "name": "S" } }),
            feed::Kind::Mirror(source.clone()),
        ),
        (
            json!({ "sources": [{ "name": "S" }] }),
            feed::Kind::Source(source),
        ),
    ] {
        let mut config = configured(given);
        config.name = "COPY".into();
        config.subjects.clear();
        let mut copy = Bench::of_incarnation(2, config);
        copy.catch_up(&feed, &failed).unwrap();
        assert_eq!(copy.state().messages, 1);
    }
}

#[test]
fn what_would_forge_a_letter_or_send_it_round_for_ever_is_refused() {
    let mut queue = queue();
    let forged = with(plain("jobs.a", ""), header::DEAD_LETTER_STREAM, "OTHER");
    assert!(refusal_text(queue.write(forged)).contains("only the server"));
    assert!(refusal_text(queue.run(terminate(1, "a\r\nb"))).contains("one line"));

    for (subject, flaw) in [
        ("jobs.failed", "its own dead letters"),
        ("failed.*", "dead_letter"),
    ] {
        let refusal = refusal_text(queue.run(update(sending_to(subject))));
        assert!(refusal.contains(flaw), "{refusal}");
    }

    let wider = configured(json!({ "subjects": ["jobs.>", "failed"], "retention": "workqueue" }));
    assert!(refusal_text(queue.edit(wider)).contains("its own dead letters"));

    queue.fail_jobs(1);
    let bucket = configured(json!({ "name": "KV_B", "subjects": ["$KV.B.>"] }));
    for mut unfit in [Bench::counters(), Bench::new(bucket)] {
        let (_, error) = unfit.take_letters(queue.waiting_letters());
        assert!(error.unwrap().message.contains("holds counters or keys"));
    }
}

#[test]
fn a_term_is_told_of_once_with_or_without_dead_letters() {
    let mut bench = Bench::retaining(Retention::Workqueue);
    bench.must_run(create(worker()));
    bench.must_write(plain("p", ""));
    bench.must_run(fetch("W", 1));
    for _ in 0..2 {
        bench.must_run(terminate(1, "why"));
    }

    let [Notice::Terminated(termination)] = &bench.notices()[..] else {
        panic!("there should be one notice");
    };
    assert_eq!((termination.seq.0, termination.reason.as_str()), (1, "why"));
    assert_eq!(bench.state().messages, 0);
}

/// One step of a leader, or of a former leader whose call arrives late.
#[derive(Clone, Debug)]
enum Step {
    Fail(u32),
    Read,
    /// Sends the letters of one of the reads so far.
    Send(prop::sample::Index),
    /// Reports the result of one of the sendings so far.
    Settle(prop::sample::Index),
    /// Lets every duplicate window pass.
    Wait,
}

#[test]
fn each_letter_arrives_once_however_the_steps_are_lost_repeated_and_delayed() {
    let step = prop_oneof![
        (1..4u32).prop_map(Step::Fail),
        Just(Step::Read),
        any::<prop::sample::Index>().prop_map(Step::Send),
        any::<prop::sample::Index>().prop_map(Step::Settle),
        Just(Step::Wait),
    ];
    let check = |steps: Vec<Step>| {
        let mut queue = queue();
        let mut failed = Bench::new(settings(false));
        let mut reads = vec![queue.waiting_letters()];
        let mut results = vec![0];
        for step in steps {
            match step {
                Step::Fail(count) => queue.fail_jobs(count),
                Step::Read => reads.push(queue.waiting_letters()),
                Step::Send(which) => results.push(failed.take_letters(which.get(&reads).clone()).0),
                Step::Settle(which) => drop(queue.must_run(settle_upto(*which.get(&results), ""))),
                Step::Wait => failed.wait(3600 * SECOND),
            }
        }
        let (taken_upto, _) = failed.take_letters(queue.waiting_letters());
        queue.must_run(settle_upto(taken_upto, ""));

        let origin_of = |letter: Message| -> u64 {
            letter
                .header(header::DEAD_LETTER_SEQUENCE)
                .unwrap()
                .parse()
                .unwrap()
        };
        let origins = Vec::from_iter(failed.scan(">", false).into_iter().map(origin_of));
        prop_assert_eq!(origins, Vec::from_iter(1..=queue.state().last_seq));
        prop_assert_eq!(queue.state().messages, 0);
        Ok(())
    };
    seeded_runner(200).run(&vec(step, 0..40), check).unwrap();
}
