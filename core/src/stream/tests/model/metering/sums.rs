//! Compares sums with a plain list of increments: in the stream that took them, and in an aggregate
//! two tiers above it.

use proptest::{collection::vec, prelude::*};
use tallystream_proto::{subject, v1::SumRow};

use super::calendar::{CALENDARS, Calendar, DAY, HOUR, MINUTE, SCENES};
use crate::stream::tests::{tiers::tier, *};

const SUBJECTS: [&str; 5] = ["u.a.api", "u.a.api.v2", "u.a.disk", "u.ab.api", "v.a"];
const FILTERS: [&str; 5] = [">", "u.>", "u.*.api", "u.a.api", "*.a.>"];
const KINDS: [&str; 4] = ["hour", "day", "week", "month"];

#[derive(Debug, Clone)]
enum Op {
    /// An increment, so many minutes late.
    Add(usize, i64, u64),
    Wait(u64),
    Set(usize, i64),
    Reset(usize),
    /// Closes the period before so many minutes ago.
    Close(u64),
    Sum(Question),
}

#[derive(Debug, Clone)]
struct Question {
    filter: usize,
    /// The kind of window on whose edges the span begins, and how many hours ago that is.
    from: (usize, u64),
    to: (usize, u64),
    by: Option<usize>,
    /// Nothing, the subject, the second token, or the third and the first.
    grouping: u8,
    top: u32,
}

fn op() -> impl Strategy<Value = Op> {
    let subject = || 0..SUBJECTS.len();
    let lateness = prop_oneof![Just(0), 0..200u64, 0..60 * 24 * 40u64];
    let edge = || (0..KINDS.len(), prop_oneof![0..80u64, 0..24 * 40u64]);
    let by = proptest::option::of(0..KINDS.len());
    let question = (0..FILTERS.len(), edge(), edge(), by, 0..4u8, 0..4u32).prop_map(
        |(filter, from, to, by, grouping, top)| Question {
            filter,
            from,
            to,
            by,
            grouping,
            top,
        },
    );
    prop_oneof![
        20 => (subject(), -9..100i64, lateness).prop_map(|(s, n, late)| Op::Add(s, n, late)),
        8 => (0..60 * 9u64).prop_map(Op::Wait),
        1 => (subject(), -9..100i64).prop_map(|(subject, value)| Op::Set(subject, value)),
        1 => subject().prop_map(Op::Reset),
        1 => (60 * 24..60 * 24 * 50u64).prop_map(Op::Close),
        10 => question.prop_map(Op::Sum),
    ]
}

/// An increment that has been counted: its subject, its time and its amount.
type Event = (&'static str, u64, i64);

impl Question {
    /// The request, and the span that it names.
    fn request(&self, calendar: &Calendar, now: u64) -> (SumCountersRequest, std::ops::Range<u64>) {
        let window = |(kind, hours_ago): (usize, u64)| {
            calendar.window(KINDS[self.by.unwrap_or(kind)], now - hours_ago * HOUR)
        };
        let [from, to] = [self.from, self.to].map(window);
        let times = from.start.min(to.start)..from.end.max(to.end);
        let [from, to] = [times.start, times.end].map(|time| Timestamp(time).to_rfc3339());

        let has_rows = self.grouping > 0 || self.by.is_some();
        let request = SumCountersRequest {
            by: self.by.map_or("", |kind| KINDS[kind]).into(),
            group_by_subject: self.grouping == 1,
            group_by_tokens: [vec![], vec![], vec![2], vec![3, 1]][self.grouping as usize].clone(),
            top: if has_rows { self.top } else { 0 },
            ..span(FILTERS[self.filter], &from, &to)
        };
        (request, times)
    }

    fn rows(&self, calendar: &Calendar, events: &[Event]) -> Vec<SumRow> {
        let mut sums = BTreeMap::<_, i64>::new();
        for (subject, time, amount) in events {
            let token = |index| subject.split('.').nth(index).unwrap_or("");
            let group = match self.grouping {
                0 if self.by.is_none() => continue,
                0 => String::new(),
                1 => subject.to_string(),
                2 => token(1).to_owned(),
                _ => format!("{}.{}", token(2), token(0)),
            };
            let start = self.by.map(|by| calendar.window(KINDS[by], *time).start);
            *sums.entry((group, start)).or_default() += amount;
        }

        let mut sums = Vec::from_iter(sums);
        if self.top > 0 {
            sums.sort_by_key(|(_, sum)| -sum);
            sums.truncate(self.top as usize);
        }
        let row = |((group, start_unix_nanos), sum): (_, i64)| SumRow {
            group,
            start_unix_nanos,
            val: sum.to_string(),
        };
        sums.into_iter().map(row).collect()
    }
}

fn check_history(scene: usize, ops: Vec<Op>) {
    let (zone, change) = SCENES[scene];
    let calendar = &CALENDARS[scene];
    let config = StreamConfig {
        time_zone: Some(zone.into()),
        ..with_windows(&["hour", "day", "week", "month"])
    };
    let mut first = Bench::new(config.clone());
    let (mut middle, middle_feed) = tier("MIDDLE", "S", settings(true));
    let (mut top, top_feed) = tier("TOP", "MIDDLE", config);
    first.now = time(change).0 - DAY;

    let mut events: Vec<Event> = Vec::new();
    let mut closed_before = 0;
    for op in ops {
        match op {
            Op::Add(subject, amount, minutes_late) => {
                let time = first.now - minutes_late * MINUTE;
                let write = incr_at(SUBJECTS[subject], amount, &Timestamp(time).to_rfc3339());
                if time < closed_before {
                    assert_eq!(reason(first.write(write)), Reason::PeriodClosed);
                } else {
                    first.must_write(write);
                    events.push((SUBJECTS[subject], time, amount));
                }
            }
            Op::Wait(minutes) => first.wait(Duration::from_secs(60 * minutes)),
            Op::Set(subject, value) => drop(first.must_run(set(SUBJECTS[subject], value, ""))),
            Op::Reset(subject) => drop(first.run(Kind::ResetCounter(SUBJECTS[subject].into()))),
            Op::Close(minutes_ago) => {
                let before = first.now - minutes_ago * MINUTE;
                let closed = first.run(Kind::ClosePeriod(Timestamp(before).to_rfc3339()));
                assert_eq!(closed.is_ok(), before >= closed_before);
                closed_before = closed_before.max(before);
            }
            Op::Sum(question) => {
                let (request, times) = question.request(calendar, first.now);
                let mut within = events.clone();
                within.retain(|(counter, time, _)| {
                    subject::matches(&request.filter, counter) && times.contains(time)
                });
                let total: i64 = within.iter().map(|(.., amount)| amount).sum();
                for bench in [&first, &top] {
                    let sum = bench.sum(request.clone()).unwrap();
                    assert_eq!(sum.rows, question.rows(calendar, &within));
                    let outline = sum.total.unwrap();
                    assert_eq!(
                        [outline.val, outline.unplaced],
                        [total, 0].map(|n| n.to_string())
                    );
                }
            }
        }
        middle.now = first.now;
        middle.catch_up(&middle_feed, &first).unwrap();
        top.now = first.now;
        top.catch_up(&top_feed, &middle).unwrap();
    }
}

#[test]
fn sums_agree_with_the_increments_with_late_events_changing_clocks_and_two_tiers() {
    let histories = (0..SCENES.len(), vec(op(), 1..120));
    let outcome = seeded_runner(100).run(&histories, |(scene, ops)| {
        check_history(scene, ops);
        Ok(())
    });
    outcome.unwrap();
}
