//! What some of JetStream's settings do to a stream, and how exported settings are read.

use tallystream_proto::header;

use super::*;

fn with_ttl(subject: &str, ttl: &str) -> Write {
    with(plain(subject, ""), header::TTL, ttl)
}

impl Bench {
    fn republished(&self) -> Vec<Write> {
        let write_of = |notice| match notice {
            Notice::Republished(write) => write,
            other => panic!("{other:?}"),
        };
        self.notices().into_iter().map(write_of).collect()
    }

    /// The sequences from `from` on that have no message.
    fn gaps(&self, mut from: u64) -> Vec<u64> {
        let mut seqs = Vec::new();
        loop {
            let answer = self.ask(query::Kind::Gaps(peer::Gaps { from, to: u64::MAX }));
            seqs.extend(answer.seqs);
            match answer.next_seq {
                Some(next) => from = next,
                None => return seqs,
            }
        }
    }
}

#[test]
fn a_ttl_ends_only_its_own_message() {
    let mut bench = Bench::new(configured(json!({ "allow_msg_ttl": true })));
    for write in [
        with_ttl("a", "3"),
        plain("a", ""),
        with_ttl("a", "1s"),
        with_ttl("b", "never"),
    ] {
        bench.must_write(write);
    }
    bench.must_write(with_ttl("c", "2"));
    bench.must_run(Kind::DeleteMessage(5));

    bench.wait(SECOND);
    assert_eq!(bench.seqs(), [1, 2, 4]);
    bench.wait(2 * SECOND);
    assert_eq!(bench.seqs(), [2, 4]);
    assert_eq!(bench.state().messages, 2);
    assert_eq!(bench.wake_at, None);
}

#[test]
fn a_ttl_that_could_not_be_honoured_is_refused() {
    let mut bench = Bench::new(configured(json!({ "max_age": "1m" })));
    assert!(refusal_text(bench.write(with_ttl("a", "1"))).contains("allow_msg_ttl"));

    bench
        .edit(configured(
            json!({ "max_age": "1m", "allow_msg_ttl": true }),
        ))
        .unwrap();
    for (ttl, flaw) in [
        ("61", "max_age"),
        ("never", "max_age"),
        ("soon", "duration"),
    ] {
        assert!(refusal_text(bench.write(with_ttl("a", ttl))).contains(flaw));
    }
    assert!(refusal_text(bench.edit(settings(false))).contains("switched off"));
}

#[test]
fn the_last_message_of_a_subject_leaves_a_marker_which_leaves_none() {
    let mut bench = Bench::new(configured(json!({ "subject_delete_marker_ttl": "5s" })));
    bench.must_write(with_ttl("a", "1"));
    bench.must_write(with_ttl("a", "2"));
    bench.wait(SECOND);
    assert_eq!(bench.seqs(), [2]);

    bench.wait(SECOND);
    let marker = bench.scan("a", false).remove(0);
    assert_eq!(marker.header(header::MARKER_REASON), Some("MaxAge"));
    bench.wait(5 * SECOND);
    assert_eq!(bench.state().messages, 0);
}

#[test]
fn a_sealed_stream_gains_and_loses_nothing_and_can_still_be_read() {
    let given = json!({ "max_age": "1m", "allow_msg_ttl": true });
    let mut bench = Bench::new(configured(given));
    let once = with(plain("a", ""), header::MSG_ID, "once");
    bench.must_write(once.clone());
    bench.must_write(with_ttl("b", "5"));
    bench.must_write(with_ttl("c", "1"));

    // What has expired before the seal stays gone, though no timer has run.
    bench.now += 2_000_000_000;
    let sealed = configured(json!({ "sealed": true, "allow_msg_ttl": true }));
    bench.edit(sealed.clone()).unwrap();
    assert!(bench.must_write(once).duplicate);
    assert_eq!(reason(bench.write(plain("a", ""))), Reason::StreamSealed);
    for removal in [purge("", 0, 0), Kind::DeleteMessage(1)] {
        assert_eq!(reason(bench.run(removal)), Reason::StreamSealed);
    }

    let smaller = changed(sealed.clone(), |config| config.max_msgs = 1);
    assert!(refusal_text(bench.edit(smaller)).contains("sealed"));
    let lifted = changed(sealed, |config| config.sealed = Some(false));
    assert!(refusal_text(bench.edit(lifted)).contains("cannot be lifted"));

    bench.wait(3600 * SECOND);
    bench.must_run(create(worker()));
    assert_eq!(bench.deliveries(fetch("W", 9)), [(1, 1), (2, 1)]);
}

#[test]
fn a_stream_begins_at_its_first_seq() {
    let mut bench = Bench::new(configured(json!({ "first_seq": 5000 })));
    let state = bench.state();
    assert_eq!(
        (state.first_seq, state.last_seq, state.num_deleted),
        (5000, 4999, 0)
    );

    bench.must_run(create(worker()));
    let expecting = with(plain("a", ""), header::EXPECTED_LAST_SEQ, "4999");
    assert_eq!(bench.must_write(expecting).seq, 5000);
    assert_eq!(bench.deliveries(fetch("W", 9)), [(5000, 1)]);

    let moved = configured(json!({ "first_seq": 6000 }));
    assert!(refusal_text(bench.edit(moved)).contains("first_seq"));
    assert!(settings::normalize(configured(json!({ "first_seq": u64::MAX })), 1).is_err());
}

#[test]
fn compression_saves_space_and_can_be_switched_at_any_time() {
    let noise = |length: u64| {
        let byte = |place: u64| xxhash_rust::xxh3::xxh3_64(&place.to_le_bytes()) as u8;
        Vec::from_iter((0..length).map(byte))
    };
    let bodies = [
        vec![],
        vec![1; 900],
        vec![2; 100_000],
        noise(70_000),
        vec![3; 32_769],
    ];

    let mut bench = Bench::new(settings(false));
    let mut growth = Vec::new();
    for compression in ["none", "s2", "none"] {
        bench
            .edit(configured(json!({ "compression": compression })))
            .unwrap();
        let before = bench.stored_bytes();
        bench.fill(bodies.len(), |nth| plain("a", bodies[nth].clone()));
        growth.push(bench.stored_bytes() - before);
    }

    assert!(growth[1] < 75_000 && growth[2] > 200_000, "{growth:?}");
    let stored = bench
        .scan(">", false)
        .into_iter()
        .map(|message| message.body);
    assert!(stored.eq(bodies.iter().cycle().take(15).cloned()));
}

#[test]
fn only_what_is_stored_is_republished_and_says_where_it_is() {
    let given = json!({ "subjects": ["in.>"], "republish": "in.*.x out.{{wildcard(1)}}" });
    let mut bench = Bench::new(configured(given));
    let once = with(plain("in.a.x", "body"), header::MSG_ID, "once");
    let refused = with(plain("in.a.x", ""), header::EXPECTED_LAST_SEQ, "99");
    bench.must_run(publish(vec![
        once.clone(),
        once,
        plain("in.a.y", ""),
        refused.clone(),
    ]));
    assert!(
        bench
            .run(atomic("", vec![plain("in.b.x", ""), refused]))
            .is_err()
    );
    bench.must_run(atomic("", vec![plain("in.a.x", "second")]));

    let copies = bench.republished();
    let summary = |copy: &Write| {
        let find = |name| {
            &copy
                .headers
                .iter()
                .find(|header| header.name == name)
                .unwrap()
                .value
        };
        let place = [
            header::STREAM,
            header::SUBJECT,
            header::SEQUENCE,
            header::LAST_SEQUENCE,
        ];
        format!("{} {:?} {:?}", copy.subject, copy.body, place.map(find))
    };
    assert_eq!(
        Vec::from_iter(copies.iter().map(summary)),
        [
            r#"out.a b"body" ["S", "in.a.x", "1", "0"]"#,
            r#"out.a b"second" ["S", "in.a.x", "3", "1"]"#,
        ]
    );
}

#[test]
fn a_dry_run_republishes_nothing_and_headers_only_leaves_the_body_out() {
    let republish = json!({ "src": "c.>", "dest": "seen.>", "headers_only": true });
    let given = json!({ "subjects": ["c.>"], "allow_msg_counter": true, "republish": republish });
    let mut bench = Bench::new(configured(given));
    bench.must_run(dry_run(vec![incr("c.a", 1)]));
    assert_eq!(bench.republished(), []);

    bench.must_write(incr("c.a", 1));
    let copy = bench.republished().remove(0);
    assert_eq!(copy.body, "");
    assert!(
        copy.headers.contains(&Header::new(header::MSG_SIZE, "11")),
        "{copy:?}"
    );
}

#[test]
fn gaps_are_found_across_spans() {
    let mut bench = Bench::new(settings(false));
    bench.fill(5000, |nth| {
        plain(if nth / 1024 == 2 { "gone" } else { "kept" }, "")
    });
    bench.must_run(purge("gone", 0, 0));
    for seq in [2, 1024, 5000] {
        bench.must_run(Kind::DeleteMessage(seq));
    }
    let expected = [2, 1024].into_iter().chain(2049..=3072).chain([5000]);
    assert_eq!(bench.gaps(1), Vec::from_iter(expected));
}

#[test]
fn settings_at_their_zero_values_mean_nothing_and_need_no_upgrade() {
    let exported = configured(json!({
        "sealed": false, "compression": "none", "first_seq": 0, "mirror_direct": false,
        "consumer_limits": {}, "placement": { "cluster": "", "tags": [] }, "mirror": {},
        "republish": null, "persist_mode": "default", "allow_msg_schedules": false,
        "template_owner": "", "pedantic": true, "metadata": { "_nats.req.level": "0" },
    }));
    let exported = settings::normalize(exported, 1).unwrap();
    assert_eq!(exported, settings::normalize(settings(false), 1).unwrap());
    assert_eq!(settings::level_of(&exported), Level::ONE);

    let no_number = json!({ "max_msgs": {} });
    let merged = settings::json::merge_stream(&mut settings(false), no_number.as_object().unwrap());
    assert!(refusal_text(merged).contains("max_msgs"));

    let mut bench = Bench::new(exported);
    bench.must_run(create(worker()));
    bench.must_run(create(worker_with(json!({
        "durable_name": "W", "rate_limit_bps": 0, "priority_policy": "none", "priority_groups": [],
        "backoff": null, "pause_until": "0001-01-01T00:00:00Z", "direct": false,
        "max_waiting": 512, "num_replicas": 0, "replay_policy": "instant",
    }))));
    assert_eq!(bench.state().consumer_count, 1);
}

#[test]
fn each_of_these_settings_waits_for_level_2() {
    for given in [
        json!({ "compression": "s2" }),
        json!({ "first_seq": 2 }),
        json!({ "sealed": true }),
        json!({ "allow_msg_ttl": true }),
        json!({ "subjects": [], "mirror": { "name": "ORIGIN" }, "mirror_direct": true }),
        json!({ "consumer_limits": { "max_ack_pending": 1 } }),
        json!({ "subjects": ["a"], "republish": "a b" }),
        json!({ "subject_transform": { "src": "*", "dest": "{{partition(2,1)}}" } }),
    ] {
        let config = settings::normalize(configured(given.clone()), 1).unwrap();
        assert_eq!(settings::level_of(&config), Level::TWO, "{given}");
        let checked = settings::check_level(&config, Level::ONE);
        assert_eq!(reason(checked), Reason::UpgradeRequired, "{given}");
    }
}
