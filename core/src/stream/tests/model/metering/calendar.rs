//! The model's calendar. It finds the edges of windows by looking at a zone's clocks every quarter
//! of an hour, around a time at which they change.

use std::{collections::BTreeMap, ops::Range, sync::LazyLock};

use jiff::{civil::DateTime, tz::TimeZoneDatabase};

use crate::stream::tests::time;

pub const SECOND: u64 = 1_000_000_000;
pub const MINUTE: u64 = 60 * SECOND;
pub const HOUR: u64 = 60 * MINUTE;
pub const DAY: u64 = 24 * HOUR;
/// The edges are known for this long before and after the change.
const REACH: u64 = 100 * DAY;
const STEP: u64 = 15 * MINUTE;

/// Each zone, with a time at which its clocks change or a month begins.
pub const SCENES: [(&str, &str); 8] = [
    ("UTC", "2024-03-01T00:00:00Z"),
    ("Europe/Berlin", "2026-10-25T01:00:00Z"),
    ("Asia/Kathmandu", "2025-12-31T18:15:00Z"),
    // Forward and back by half an hour.
    ("Australia/Lord_Howe", "2023-09-30T15:30:00Z"),
    ("Australia/Lord_Howe", "2026-04-04T15:00:00Z"),
    // Midnight is skipped, here also that of a month.
    ("America/Asuncion", "2023-10-01T04:00:00Z"),
    ("America/Santiago", "2025-09-07T04:00:00Z"),
    // Midnight comes twice.
    ("America/Havana", "2025-11-02T05:00:00Z"),
];

/// The edges of each kind of window in one scene.
pub struct Calendar(BTreeMap<&'static str, Vec<u64>>);

pub static CALENDARS: LazyLock<[Calendar; SCENES.len()]> =
    LazyLock::new(|| SCENES.map(|(zone, change)| Calendar::around(zone, time(change).0)));

/// The kinds of windows that begin when the clocks show `now`, after they showed `before`.
fn beginning(before: DateTime, now: DateTime) -> impl Iterator<Item = &'static str> {
    let week = |shown: DateTime| shown.iso_week_date().week();
    let kinds = [
        ("hour", now.minute() == 0 || now.hour() != before.hour()),
        ("day", now.date() != before.date()),
        ("week", week(now) != week(before)),
        ("month", now.month() != before.month()),
    ];
    kinds
        .into_iter()
        .filter(|(_, begins)| *begins)
        .map(|(kind, _)| kind)
}

impl Calendar {
    fn around(zone: &str, change: u64) -> Self {
        let zone = TimeZoneDatabase::bundled().get(zone).unwrap();
        let shown =
            |time: u64| zone.to_datetime(jiff::Timestamp::from_nanosecond(time.into()).unwrap());
        let mut edges = BTreeMap::<_, Vec<_>>::new();
        for time in (change - REACH..change + REACH).step_by(STEP as usize) {
            for kind in beginning(shown(time - STEP), shown(time)) {
                edges.entry(kind).or_default().push(time);
            }
        }
        Self(edges)
    }

    /// The window of the kind `every` in which `time` lies.
    pub fn window(&self, every: &str, time: u64) -> Range<u64> {
        let length = match every {
            "minute" => MINUTE,
            "90m" => 90 * MINUTE,
            _ => {
                let edges = &self.0[every];
                let next = edges.partition_point(|edge| *edge <= time);
                return edges[next - 1]..edges[next];
            }
        };
        let start = time - time % length;
        start..start + length
    }
}
