//! How much the core stores and logs.

use super::*;
use crate::machine::PLAN_BYTES;

/// Adds so many `messages`, which go round so many counters.
fn fill(bench: &mut Bench, subjects: usize, messages: usize) {
    bench.fill(messages, |nth| incr(&format!("c.{}", nth % subjects), 1));
}

#[test]
fn a_large_purge_takes_several_entries_and_looks_like_one_step() {
    let mut bench = Bench::counters();
    let producer = Some(bench.producer());
    fill(&mut bench, 2, 60_000);
    let command = command_as(producer, purge("*.0", 0, 0));
    assert_eq!(bench.step(&mut [Task::new(command.clone().into())]), 0);

    // The leader dies here. Until the next one has finished the job, only a stale read gets an
    // answer.
    assert_eq!(bench.try_answer(&Query::default()).unwrap(), None);

    let stale = Query {
        stale: true,
        ..Query::default()
    };
    assert!(bench.try_answer(&stale).unwrap().is_some());
    assert_eq!(bench.must_write(incr("c.0", 1)).val, "1");
    assert_eq!(bench.run_all(vec![command])[0].number, 30_000);
    assert_eq!(bench.state().messages, 30_001);
    assert!(bench.entries.iter().all(|bytes| *bytes < 2 * PLAN_BYTES));
}

#[test]
fn purging_everything_is_one_small_entry() {
    let mut bench = Bench::counters();
    fill(&mut bench, 500, 20_000);
    bench.entries.clear();
    assert_eq!(bench.must_run(purge("", 0, 0)).number, 20_000);
    assert!(
        matches!(bench.entries[..], [bytes] if bytes < 200),
        "{:?}",
        bench.entries
    );
    assert!(bench.stored_bytes() < 200);
}

#[test]
fn lowering_the_limit_per_subject_reaches_every_subject() {
    let mut bench = Bench::counters();
    fill(&mut bench, 1000, 40_000);
    let edit = bench.edit_command(StreamConfig {
        max_msgs_per_subject: 2,
        ..settings(true)
    });
    bench.must_run(edit);
    assert_eq!(bench.state().messages, 2000);
    assert_eq!(bench.value("c.999").unwrap(), "40");
}

#[test]
fn quiet_counters_do_not_keep_the_blocks_of_busy_ones() {
    let mut bench = Bench::new(StreamConfig {
        max_msgs_per_subject: 1,
        ..settings(true)
    });
    for quiet in 0..50 {
        let mut writes = vec![incr("busy", 1); 400];
        writes.push(incr(&format!("quiet.{quiet}"), 1));
        bench.must_run(publish(writes));
    }
    assert!(
        bench.stored_bytes() < 50 * 1000,
        "{} bytes for 51 messages",
        bench.stored_bytes()
    );
}

#[test]
fn lone_writes_share_rows() {
    let mut bench = Bench::counters();
    for _ in 0..1000 {
        bench.must_write(incr("c", 1));
    }
    assert!(
        bench.rows.by_key.len() < 60,
        "{} rows",
        bench.rows.by_key.len()
    );
}

#[test]
fn no_row_is_as_large_as_the_largest_message() {
    let mut bench = Bench::new(settings(false));
    let body: Vec<u8> = (0..1 << 20).map(|byte: u32| (byte % 251) as u8).collect();
    bench.must_write(plain("p", body.clone()));
    assert!(bench.scan("p", false)[0].body == body);
    assert!(bench.rows.by_key.values().all(|row| row.len() < 100 << 10));
}

#[test]
fn a_broken_row_is_damage_and_no_panic() {
    let mut bench = Bench::counters();
    fill(&mut bench, 2, 1000);
    let recount = peer::Recount {
        subject: "c.1".into(),
        from: 0,
        to: u64::MAX,
    };
    let queries = [
        query::Kind::Scan(Scan {
            to: u64::MAX,
            ..Scan::default()
        }),
        query::Kind::Recount(recount),
    ];
    let mut noticed = 0;
    for (key, whole) in bench.rows.by_key.clone() {
        bench.set_row(&key, whole.slice(..whole.len() / 2 + 1));
        for kind in queries.clone() {
            if bench.try_answer(&query_of(kind)).is_err() {
                noticed += 1;
            }
        }
        bench.set_row(&key, whole);
    }
    assert!(noticed >= 8, "{noticed}");
}

#[test]
fn a_busy_stream_at_its_limits_leaves_no_job_for_reads_to_wait_for() {
    let limited = StreamConfig {
        max_msgs: 100,
        ..settings(false)
    };
    let rolled_up = StreamConfig {
        allow_rollup_hdrs: true,
        ..settings(false)
    };
    let write = plain("p", vec![0; 10_000]);
    for (config, write) in [
        (limited, write.clone()),
        (rolled_up, with(write, "Nats-Rollup", "sub")),
    ] {
        let mut bench = Bench::new(config);
        let mut tasks = [task(publish(vec![write; 1000]))];
        while bench.step(&mut tasks) == 0 {
            assert!(bench.try_answer(&Query::default()).unwrap().is_some());
        }
        assert!(bench.entries.len() > 5);
    }
}

#[test]
fn the_last_of_a_subject_takes_as_many_reads_in_a_long_stream_as_in_a_short_one() {
    let reads = [1000, 100_000].map(|messages| {
        let mut bench = Bench::counters();
        bench.must_write(incr("c.early", 1));
        fill(&mut bench, 10, messages);
        ["c.early", "c.3", "c.none"].map(|subject| {
            let last = Scan {
                filter: subject.into(),
                from: u64::MAX,
                backward: true,
                limit: 1,
                ..Scan::default()
            };
            bench.rows.reads.set(0);
            let found = bench.ask(query::Kind::Scan(last)).messages;
            assert_eq!(found.len(), usize::from(subject != "c.none"));
            bench.rows.reads.get()
        })
    });
    assert_eq!(reads[1], reads[0], "{reads:?}");
    assert!(reads[0][0] > 0, "{reads:?}");
}

/// The hash of all rows, which is taken a stretch at a time.
fn whole_digest(bench: &Bench) -> u64 {
    let mut digest = peer::Digest::default();
    loop {
        digest = bench.ask(query::Kind::Digest(digest)).digest.unwrap();
        if digest.from.is_empty() {
            return digest.digest;
        }
    }
}

#[test]
fn a_digest_sees_any_row_but_garbage() {
    let mut bench = Bench::counters();
    fill(&mut bench, 2, 30_000);
    let before = whole_digest(&bench);

    bench.set_row(&garbage::marker(&[9, 77]), "");
    bench.set_row(&[9, 77, 1], "");
    assert_eq!(whole_digest(&bench), before);

    bench.set_row(&[9, 78, 1], "");
    assert_ne!(whole_digest(&bench), before);
}
