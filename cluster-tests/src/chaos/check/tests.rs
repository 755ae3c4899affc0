//! The checker passes a sound history, and names each way in which one can be spoilt.

use std::collections::BTreeSet;

use super::all;
use crate::history::{
    COUNT, Call, Entry, KEYS, QUIET, QUOTA, Record, Reply, SETTLED, SITES, TOTAL,
};

fn entry(seq: u64, subject: &str, value: &str) -> Entry {
    Entry {
        seq,
        subject: subject.into(),
        value: value.into(),
    }
}

fn added(seq: u64, val: i64, duplicate: bool) -> Reply {
    Reply::Added {
        seq,
        val,
        duplicate,
    }
}

fn totals(subject: &str, total: i64) -> Reply {
    Reply::Totals([(subject.to_owned(), total)].into())
}

fn within_limit(window: u64, used: i64) -> Reply {
    Reply::WithinLimit { window, used }
}

fn hold_is(state: &str, by_this_call: bool) -> Reply {
    Reply::HoldIs {
        state: state.into(),
        by_this_call,
    }
}

/// The stored corrections of the hold 7.
fn corrections(states: &[&str]) -> Reply {
    Reply::Entries(states.iter().map(|state| entry(1, "7", state)).collect())
}

/// A history that breaks no rule. Each call has a name, the times at which it began and ended, and
/// its reply.
fn sound_history() -> Vec<(&'static str, u64, u64, Call, Reply)> {
    let add = |stream: &str, subject: &str, id, amount| Call::Add {
        stream: stream.into(),
        subject: subject.into(),
        id,
        amount,
    };
    let load = |stream: &str, subject: &str| Call::Load {
        stream: stream.into(),
        subject: subject.into(),
    };
    let swap = |expected, value: &str| Call::Swap {
        key: "k".into(),
        expected,
        value: value.into(),
    };
    let take = |id| Call::Take {
        subject: "q".into(),
        id,
    };
    let use_limit = |id| Call::Use {
        subject: "m".into(),
        id,
    };
    let end_hold = Call::EndHold { id: 7 };
    let watch = |stream: &str| Call::Watch {
        stream: stream.into(),
        watcher: 0,
    };
    let get = Call::Get { key: "k".into() };
    let read_totals = |stream: &str| Call::Totals {
        stream: stream.into(),
    };

    vec![
        (
            "first try",
            0,
            10,
            add(COUNT, "c", 1, 5),
            Reply::Unknown(String::new()),
        ),
        ("racing load", 1, 4, load(COUNT, "c"), Reply::Number(0)),
        ("other add", 2, 8, add(COUNT, "c", 2, 1), added(2, 6, false)),
        ("retry", 11, 12, add(COUNT, "c", 1, 5), added(1, 5, true)),
        ("repeat", 13, 14, add(COUNT, "c", 1, 5), added(1, 5, true)),
        ("load", 15, 16, load(COUNT, "c"), Reply::Number(6)),
        ("aggregate", 15, 16, load(TOTAL, "c"), Reply::Number(5)),
        ("site add", 0, 1, add(SITES, "s", 3, 7), added(1, 7, false)),
        ("site load", 2, 3, load(SITES, "s"), Reply::Number(7)),
        (
            "counter event",
            0,
            9,
            watch(COUNT),
            Reply::Entry(entry(1, "c", "5")),
        ),
        (
            "last counter event",
            9,
            10,
            watch(COUNT),
            Reply::Entry(entry(2, "c", "6")),
        ),
        ("swap", 0, 5, swap(0, "a"), Reply::Number(1)),
        ("loser", 1, 6, swap(0, "b"), Reply::Conflict),
        ("get", 7, 8, get.clone(), Reply::Entry(entry(1, "k", "a"))),
        (
            "late swap",
            9,
            10,
            swap(1, "c"),
            Reply::Unknown(String::new()),
        ),
        (
            "void swap",
            9,
            10,
            swap(1, "d"),
            Reply::Unknown(String::new()),
        ),
        (
            "early get",
            11,
            12,
            get.clone(),
            Reply::Entry(entry(1, "k", "a")),
        ),
        ("late get", 13, 14, get, Reply::Entry(entry(2, "k", "c"))),
        (
            "key event",
            0,
            6,
            watch(KEYS),
            Reply::Entry(entry(1, "k", "a")),
        ),
        (
            "last key event",
            6,
            15,
            watch(KEYS),
            Reply::Entry(entry(2, "k", "c")),
        ),
        ("enqueue", 0, 1, Call::Enqueue { job: 9 }, Reply::Done),
        ("fetch", 2, 3, Call::Fetch, Reply::Jobs(vec![9])),
        ("ack", 4, 6, Call::Ack { job: 9 }, Reply::Done),
        ("racing fetch", 5, 7, Call::Fetch, Reply::Jobs(vec![9])),
        ("later fetch", 8, 9, Call::Fetch, Reply::Jobs(vec![])),
        ("take", 0, 1, take(1), Reply::Number(QUOTA - 1)),
        ("last take", 2, 3, take(2), Reply::Number(QUOTA)),
        ("late take", 4, 5, take(3), Reply::OutOfBounds(QUOTA)),
        (
            "transfer",
            0,
            1,
            Call::Transfer { amount: 7 },
            Reply::OutOfBounds(6),
        ),
        ("audit", 0, 1, Call::Audit, totals("a", 400)),
        ("lock", 0, 1, Call::Lock, Reply::Number(3)),
        (
            "guarded",
            2,
            9,
            Call::Guarded { fence: 3 },
            Reply::Number(5),
        ),
        ("next lock", 4, 5, Call::Lock, Reply::Number(7)),
        ("total", 20, 21, read_totals(COUNT), totals("c", 6)),
        (
            "quiet total",
            20,
            21,
            read_totals(QUIET),
            Reply::Totals([].into()),
        ),
        (
            "aggregate total",
            20,
            21,
            read_totals(TOTAL),
            totals("c", 6),
        ),
        ("site total", 20, 21, read_totals(SITES), totals("s", 7)),
        (
            "stored",
            20,
            21,
            Call::StoredKeys,
            Reply::Entries(vec![entry(1, "k", "a"), entry(2, "k", "c")]),
        ),
        ("backlog", 20, 21, Call::Backlog, Reply::Number(0)),
        ("use", 0, 1, use_limit(4), within_limit(60, QUOTA)),
        ("late use", 2, 3, use_limit(5), Reply::OverLimit(QUOTA)),
        ("next window", 4, 5, use_limit(6), within_limit(120, QUOTA)),
        ("hold", 0, 1, Call::Hold { id: 7 }, hold_is("open", false)),
        ("settle", 2, 4, end_hold.clone(), hold_is("settled", true)),
        ("release", 3, 5, end_hold, hold_is("settled", false)),
        (
            "corrections",
            20,
            21,
            Call::Corrections,
            corrections(&["settled"]),
        ),
        ("stock", 20, 21, Call::Stock, Reply::Number(SETTLED)),
        (
            "digests",
            20,
            21,
            Call::Digests {
                stream: COUNT.into(),
            },
            Reply::Digests(vec!["x".into(); 3]),
        ),
    ]
}

/// The kinds of violation in the sound history, once the call named `changed` has `new_reply`.
fn kinds_with(changed: &str, new_reply: &Reply) -> BTreeSet<&'static str> {
    let mut history = Vec::new();
    for (name, began, ended, call, mut reply) in sound_history() {
        if name == changed {
            reply = new_reply.clone();
        }
        history.push(Record {
            site: 0,
            began,
            ended,
            call,
            reply,
        });
    }
    all(&history)
        .iter()
        .map(|violation| violation.kind)
        .collect()
}

#[test]
fn a_sound_history_passes() {
    assert_eq!(kinds_with("", &Reply::Done), BTreeSet::new());
}

#[test]
fn each_bad_history_is_caught() {
    let refused = Reply::NotApplied(String::new());
    // Each row names a call, gives it a wrong reply, and says which violation has to be found.
    for (name, reply, kind) in [
        ("load", Reply::Number(5), "not linearizable"),
        ("racing load", Reply::Number(1), "not linearizable"),
        ("other add", added(1, 1, false), "not linearizable"),
        ("other add", added(1, 6, false), "lost write"),
        ("repeat", added(3, 11, false), "counted twice"),
        ("first try", refused.clone(), "applied, though refused"),
        ("aggregate", Reply::Number(7), "impossible value"),
        ("site load", Reply::Number(0), "impossible value"),
        ("total", totals("c", 5), "wrong total"),
        ("quiet total", totals("q", 1), "wrong total"),
        ("aggregate total", totals("c", 11), "wrong total"),
        ("site total", refused.clone(), "wrong total"),
        ("counter event", Reply::Done, "gap in a watch"),
        ("last counter event", Reply::Done, "gap in a watch"),
        (
            "last key event",
            Reply::Entry(entry(1, "k", "a")),
            "gap in a watch",
        ),
        ("get", Reply::Entry(Entry::default()), "not linearizable"),
        ("get", Reply::Entry(entry(2, "k", "c")), "not linearizable"),
        ("loser", Reply::Number(3), "not linearizable"),
        ("void swap", Reply::Conflict, "not linearizable"),
        ("swap", Reply::Conflict, "not linearizable"),
        ("late swap", refused.clone(), "applied, though refused"),
        (
            "stored",
            Reply::Entries(vec![entry(2, "k", "c")]),
            "lost write",
        ),
        (
            "later fetch",
            Reply::Jobs(vec![9]),
            "delivered after its ack",
        ),
        ("late use", within_limit(60, QUOTA + 1), "limit crossed"),
        ("late use", within_limit(60, QUOTA), "limit crossed"),
        ("late use", Reply::OverLimit(QUOTA + 1), "limit crossed"),
        (
            "late use",
            Reply::OverLimit(QUOTA - 1),
            "refused within a limit",
        ),
        ("release", hold_is("released", true), "hold ended twice"),
        ("release", hold_is("settled", true), "hold ended twice"),
        ("release", hold_is("expired", false), "hold ended twice"),
        (
            "corrections",
            corrections(&["settled", "expired"]),
            "hold ended twice",
        ),
        ("corrections", corrections(&["expired"]), "hold ended twice"),
        ("corrections", corrections(&[]), "hold never ended"),
        ("hold", refused.clone(), "applied, though refused"),
        ("stock", Reply::Number(0), "wrong total"),
        ("ack", refused, "lost job"),
        ("take", Reply::Number(QUOTA), "quota overdrawn"),
        ("late take", Reply::Number(QUOTA + 1), "quota overdrawn"),
        (
            "late take",
            Reply::OutOfBounds(QUOTA - 1),
            "refused within bounds",
        ),
        ("transfer", Reply::OutOfBounds(7), "refused within bounds"),
        ("audit", totals("a", 399), "sum changed"),
        (
            "audit",
            Reply::Totals([("a".into(), 401), ("b".into(), -1)].into()),
            "account overdrawn",
        ),
        ("next lock", Reply::Number(3), "fences out of order"),
        ("next lock", Reply::Number(2), "fences out of order"),
        ("guarded", Reply::Number(8), "two holders"),
        ("backlog", Reply::Number(1), "stuck queue"),
        (
            "digests",
            Reply::Digests(vec!["x".into(), "y".into()]),
            "replicas differ",
        ),
    ] {
        let kinds = kinds_with(name, &reply);
        assert!(kinds.contains(kind), "{name}: {kinds:?}");
    }
}
