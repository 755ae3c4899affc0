//! How much the core stores and logs.

use super::*;
use crate::machine::PLAN_BYTES;

fn fill(bench: &mut Bench, subjects: usize, messages: usize) {
    bench.fill(messages, |nth| incr(&format!("c.{}", nth % subjects), 1));
}

#[test]
fn a_large_purge_takes_several_entries_and_looks_like_one_step() {
    let mut bench = Bench::counters();
    let producer = Some(bench.producer());
    fill(&mut bench, 2, 60_000);
    let command = Command {
        producer,
        kind: Some(purge("*.0", 0, 0)),
        ..Command::default()
    };
    assert_eq!(bench.step(&mut [Task::new(command.clone().into())]), 0);

    // The leader dies here. Until the next one has finished the job, only a stale read gets an
    // answer.
    assert_eq!(bench.try_answer(&Query::default()).unwrap(), None);
    assert!(
        bench
            .try_answer(&Query {
                stale: true,
                ..Query::default()
            })
            .unwrap()
            .is_some()
    );
    assert_eq!(bench.write(incr("c.0", 1)).unwrap().val, "1");
    assert_eq!(bench.run_all(vec![command])[0].number, 30_000);
    assert_eq!(bench.state().messages, 30_001);
    assert!(bench.entries.iter().all(|bytes| *bytes < 2 * PLAN_BYTES));
}

#[test]
fn purging_everything_is_one_small_entry() {
    let mut bench = Bench::counters();
    fill(&mut bench, 500, 20_000);
    bench.entries.clear();
    assert_eq!(bench.run(purge("", 0, 0)).unwrap().number, 20_000);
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
    bench.run(edit).unwrap();
    assert_eq!(
        (bench.state().messages, bench.value("c.999").unwrap()),
        (2000, "40".into())
    );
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
        bench.run(publish(writes)).unwrap();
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
    (0..1000).for_each(|_| drop(bench.write(incr("c", 1))));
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
    bench.write(plain("p", body.clone())).unwrap();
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
        bench
            .rows
            .by_key
            .insert(key.clone(), whole.slice(..whole.len() / 2 + 1));
        for kind in queries.clone() {
            noticed += usize::from(
                bench
                    .try_answer(&Query {
                        kind: Some(kind),
                        ..Query::default()
                    })
                    .is_err(),
            );
        }
        bench.rows.by_key.insert(key, whole);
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
        let mut tasks = [Task::new(
            Command {
                kind: Some(publish(vec![write; 1000])),
                ..Command::default()
            }
            .into(),
        )];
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
        bench.write(incr("c.early", 1)).unwrap();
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
            assert_eq!(
                bench.ask(query::Kind::Scan(last)).messages.len(),
                usize::from(subject != "c.none")
            );
            bench.rows.reads.get()
        })
    });
    assert!(reads[1] == reads[0] && reads[0][0] > 0, "{reads:?}");
}

#[test]
fn a_digest_sees_any_row_but_garbage() {
    let digest = |bench: &Bench| {
        let ask = |digest| bench.ask(query::Kind::Digest(digest)).digest.unwrap();
        let pages = std::iter::successors(Some(ask(Default::default())), |page| {
            (!page.from.is_empty()).then(|| ask(page.clone()))
        });
        pages.last().unwrap().digest
    };
    let mut bench = Bench::counters();
    fill(&mut bench, 2, 30_000);
    let whole = digest(&bench);
    bench.rows.by_key.extend([
        (garbage::marker(&[9, 77]), Bytes::new()),
        (Key::from_slice(&[9, 77, 1]), Bytes::new()),
    ]);
    assert_eq!(digest(&bench), whole);
    bench
        .rows
        .by_key
        .insert(Key::from_slice(&[9, 78, 1]), Bytes::new());
    assert_ne!(digest(&bench), whole);
}
