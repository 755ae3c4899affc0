//! The edges of windows where zones do odd things, a row for each.

use super::*;
use crate::stream::calendar::{Every, Zone};

#[test]
fn windows_follow_the_clocks_of_their_zone() {
    // Each row is a zone, a kind of window, and the start and the end of one such window, in UTC.
    for row in [
        "UTC week 2026-12-21T00:00 2026-12-28T00:00",
        "UTC month 2028-02-01T00:00 2028-03-01T00:00",
        "UTC week 1970-01-01T00:00 1970-01-05T00:00",
        "Europe/Berlin 6h 2026-12-25T06:00 2026-12-25T12:00",
        "Europe/Berlin 7d 2026-12-24T00:00 2026-12-31T00:00",
        "Europe/Berlin year 2025-12-31T23:00 2026-12-31T23:00",
        // Days of 23 and 25 hours, and the two hours from 2:00.
        "Europe/Berlin day 2026-03-28T23:00 2026-03-29T22:00",
        "Europe/Berlin day 2026-10-24T22:00 2026-10-25T23:00",
        "Europe/Berlin hour 2026-10-25T00:00 2026-10-25T01:00",
        "Europe/Berlin hour 2026-10-25T01:00 2026-10-25T02:00",
        "Asia/Kathmandu hour 2026-01-01T00:15 2026-01-01T01:15",
        // Hours of 30 and 90 minutes.
        "Australia/Lord_Howe hour 2025-10-04T15:30 2025-10-04T16:00",
        "Australia/Lord_Howe hour 2026-04-04T14:00 2026-04-04T15:30",
        // The clocks go from 2:45 to 3:45.
        "Pacific/Chatham hour 2025-09-27T13:15 2025-09-27T14:00",
        "Pacific/Chatham hour 2025-09-27T14:00 2025-09-27T14:15",
        // Midnight is skipped, comes twice, or is taken back a minute after it came.
        "America/Santiago day 2025-09-07T04:00 2025-09-08T03:00",
        "America/Havana day 2025-11-02T04:00 2025-11-03T05:00",
        "America/St_Johns day 2010-11-07T02:30 2010-11-08T03:30",
        // 30 December is skipped.
        "Pacific/Apia day 2011-12-29T10:00 2011-12-30T10:00",
        "Pacific/Apia day 2011-12-30T10:00 2011-12-31T10:00",
    ] {
        let words = Vec::from_iter(row.split(' '));
        let zone = Zone::named(words[0]).unwrap();
        let every = Every::parse(words[1]).unwrap();
        let [start, end] = [words[2], words[3]].map(|text| time(&format!("{text}:00Z")));

        let length = end.since(start);
        for offset in [
            Duration::ZERO,
            length / 50,
            length / 2,
            length - Duration::from_nanos(1),
        ] {
            let window = zone.window(every, start + offset);
            assert_eq!(
                (window.start, window.end),
                (start, end),
                "{row} + {offset:?}"
            );
        }
    }
}

#[test]
fn the_first_and_the_last_time_have_a_window_in_every_zone() {
    for name in jiff::tz::TimeZoneDatabase::bundled().available() {
        let Ok(zone) = Zone::named(name.as_str()) else {
            continue;
        };
        for every in [Every::Minute, Every::Hour, Every::Week, Every::Year] {
            assert!(
                zone.window(every, Timestamp::ZERO)
                    .contains(Timestamp::ZERO),
                "{name}"
            );
            assert!(
                zone.window(every, Timestamp::MAX).start > Timestamp::ZERO,
                "{name}"
            );
        }
    }
}
