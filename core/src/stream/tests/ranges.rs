//! Ranges of keys, and listings that catch up.

use tallystream_proto::v1::BucketConfig;

use super::{keys::bucket, *};

fn range(filter: &str, start: &str, end: &str) -> Subjects {
    Subjects {
        filters: vec![filter.into()],
        start: start.into(),
        end: end.into(),
        ..Subjects::default()
    }
}

fn read(bench: &Bench, subjects: Subjects) -> Answer {
    bench.ask(query::Kind::Entries(peer::Keys {
        prefix: "a".into(),
        subjects: Some(subjects),
    }))
}

fn keys(bench: &Bench, subjects: Subjects) -> Vec<String> {
    let entries = read(bench, subjects).entries;
    entries.into_iter().map(|entry| entry.key).collect()
}

fn delete_keys(subjects: Subjects, purge: bool) -> Kind {
    Kind::DeleteKeys(peer::DeleteKeys {
        subjects: Some(subjects),
        purge,
    })
}

/// Deletes a range, and returns how many of its keys had a value.
fn delete(bench: &mut Bench, subjects: Subjects, purge: bool) -> u64 {
    bench.must_run(delete_keys(subjects, purge)).number
}

#[test]
fn a_range_has_its_start_and_not_its_end() {
    let mut bench = bucket(BucketConfig {
        history: 5,
        ..BucketConfig::default()
    });
    for key in ["d", "c.x", "c", "b", "a", "c"] {
        bench.must_write_key(KeyWrite::put(key, "v"));
    }
    assert_eq!(keys(&bench, range("a.>", "a.b", "a.d")), ["b", "c", "c.x"]);
    assert_eq!(keys(&bench, range("a.*", "a.b", "")), ["b", "c", "d"]);
    assert!(keys(&bench, range("a.>", "a.d", "a.b")).is_empty());
    assert_eq!(delete(&mut bench, range("a.*", "a.b", "a.d"), false), 2);
    assert_eq!(bench.state().messages, 8);
    assert_eq!(keys(&bench, range("a.>", "", "")), ["a", "c.x", "d"]);

    let changed = Subjects {
        changed_after: Some(1),
        ..range("a.>", "a.b", "")
    };
    assert_eq!(keys(&bench, changed), ["c.x", "b", "c"]);
    assert_eq!(delete(&mut bench, range("a.>", "a.c", ""), true), 2);
    assert_eq!(bench.state().messages, 6);
}

#[test]
fn a_large_delete_takes_several_entries_and_no_read_sees_it_half_done() {
    let mut bench = bucket(BucketConfig::default());
    bench.fill(20_000, |n| plain(&format!("a.k{n}"), "v"));
    let mut tasks = [task(delete_keys(range("a.>", "", ""), false))];
    let mut steps = 0;
    while bench.step(&mut tasks) == 0 {
        assert!(bench.try_answer(&Query::default()).unwrap().is_none());
        steps += 1;
    }
    assert!(steps > 0);
    assert_eq!(tasks[0].outcome.number, 20_000);
    assert_eq!(bench.state().last_seq, 40_000);
}

#[test]
fn deleting_a_range_of_a_full_bucket_spares_the_other_keys() {
    let mut bench = bucket(BucketConfig {
        history: 5,
        max_bytes: 170,
        ..BucketConfig::default()
    });
    for key in ["kept", "x", "y", "y"] {
        bench.must_write_key(KeyWrite::put(key, "value"));
    }
    assert_eq!(delete(&mut bench, range("a.>", "a.x", ""), false), 2);
    assert_eq!(keys(&bench, range("a.>", "", "")), ["kept"]);
    assert_eq!(
        bench.changes(&mut Default::default())[4..],
        ["DEL x", "DEL y"]
    );
}

#[test]
fn pages_of_large_values_are_cut_short_and_go_on() {
    let mut bench = bucket(BucketConfig::default());
    bench.fill(5, |n| plain(&format!("a.k{n}"), vec![0; 600_000]));
    let page = read(&bench, range("a.>", "", ""));
    assert_eq!(page.entries.len(), 2);
    assert_eq!(page.next_after.as_deref(), Some("a.k1"));

    let changed = Subjects {
        changed_after: Some(1),
        ..range("a.>", "", "")
    };
    let page = read(&bench, changed);
    assert_eq!(page.entries.len(), 2);
    assert_eq!(page.next_seq, Some(4));
}
