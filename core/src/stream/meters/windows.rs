//! The kinds of windows that a stream has, and which of their totals are whole.
//!
//! A total has to be exact. So a window has totals only if it is *covered*, which means that it
//! starts after its kind was added, and is *kept*, which means that `keep` has not run out since
//! its end. The timers delete the totals that are no longer kept, but no rule waits for that.

use std::time::Duration;

use tallystream_proto::v1::{Error, Reason, StreamConfig, Window as WindowSetting};

use crate::{
    machine::{Damage, Timestamp, schedule::Schedule},
    stream::{
        bounds::REMOVED_WINDOWS_MAX,
        calendar::{Every, Interval, Zone},
        head::{MeterTotals, WindowState},
        ids::WindowId,
        settings::{
            self,
            windows::{WindowRule, zone_of},
        },
        tables::Epoch,
    },
};

/// Why a window has no totals.
#[derive(Clone, Copy)]
pub enum Gap {
    NotCovered,
    NotKept,
}

/// One kind of window.
#[derive(Clone)]
pub struct Window {
    pub id: WindowId,
    pub every: Every,
    /// Its `every` as the settings spell it.
    pub name: String,
    /// The counters that have totals, by the ends of those totals' windows.
    pub ends: Schedule,
    zone: Zone,
    keep: Duration,
    /// This field and the next are as in [`WindowState`].
    covered_from: Timestamp,
    dropped_upto: Timestamp,
    /// The window that was last asked for. Nearly all increments fall into the same one.
    last_interval: Interval,
}

impl Window {
    /// A kind that has been removed, until [`Self::follow`] says otherwise.
    fn of(state: &WindowState, every: Every, zone: &Zone, epoch: &Epoch) -> Self {
        Self {
            id: state.id,
            every,
            name: String::new(),
            ends: epoch.total_ends(state.id, state.ends.clone()),
            zone: zone.clone(),
            keep: Duration::ZERO,
            covered_from: state.covered_from,
            dropped_upto: state.dropped_upto,
            last_interval: Interval::default(),
        }
    }

    fn state(&self) -> WindowState {
        WindowState {
            id: self.id,
            every: self.every.to_string(),
            covered_from: self.covered_from,
            dropped_upto: self.dropped_upto,
            ends: self.ends.summary().clone(),
        }
    }

    /// Takes on what the settings say of this kind.
    fn follow(&mut self, setting: &WindowSetting, rule: WindowRule) {
        self.name.clone_from(&setting.every);
        self.keep = rule.keep;
    }

    /// Gives up the times for which the old calendar has left increments out, since a window of the
    /// new one may reach into them.
    fn change_calendar(&mut self, never_counted_from: Timestamp) {
        self.covered_from = match self.covered_from {
            Timestamp::ZERO => self.dropped_upto,
            // It has skipped the window in which it was added, to that window's end.
            _ => never_counted_from,
        };
    }

    pub fn is_removed(&self) -> bool {
        self.dropped_upto == Timestamp::MAX
    }

    /// The window in which `time` lies.
    pub fn interval_at(&mut self, time: Timestamp) -> Interval {
        if !self.last_interval.contains(time) {
            self.last_interval = self.zone.window(self.every, time);
        }
        self.last_interval
    }

    /// The window in which `time` lies, if that has totals at `now`.
    pub fn kept_at(&mut self, time: Timestamp, now: Timestamp) -> Result<Interval, Gap> {
        let interval = self.interval_at(time);
        if interval.end <= self.dropped_by(now) {
            Err(Gap::NotKept)
        } else if interval.start < self.covered_from {
            Err(Gap::NotCovered)
        } else {
            Ok(interval)
        }
    }

    /// At `now`, the windows that end by this time are no longer kept.
    pub fn dropped_by(&self, now: Timestamp) -> Timestamp {
        self.dropped_upto.max(now - self.keep)
    }

    /// When the first window begins that has totals at `now`. All later ones have them too.
    pub fn first_start(&mut self, now: Timestamp) -> Timestamp {
        let first_covered = self.edge_from(self.covered_from);
        let first_kept = self.interval_at(self.dropped_by(now)).start;
        first_covered.max(first_kept)
    }

    /// The first time from `time` on at which a window begins.
    pub fn edge_from(&mut self, time: Timestamp) -> Timestamp {
        let interval = self.interval_at(time);
        if interval.start == time {
            time
        } else {
            interval.end
        }
    }

    /// When the earliest total may have to be deleted.
    pub fn expiry_due(&self) -> Option<Timestamp> {
        let end = self.ends.due()?;
        if end <= self.dropped_upto {
            return Some(Timestamp::ZERO);
        }
        Some(end + self.keep).filter(|due| *due < Timestamp::MAX)
    }

    /// The refusal of `limit`, which needs the total of the window in which `time` lies.
    pub fn explain(&mut self, gap: Gap, limit: &str, time: Timestamp, now: Timestamp) -> Error {
        let start = self.interval_at(time).start.to_short_rfc3339();
        let cause = match gap {
            Gap::NotCovered => "began before the stream had such windows",
            Gap::NotKept => "is no longer kept",
        };
        let first = self.first_start(now).to_short_rfc3339();
        Reason::TotalNotKept.because(format!(
            "the limit {limit} cannot be checked, because the {} from {start} {cause}; the first \
             that has a total begins at {first}",
            self.name
        ))
    }
}

/// All kinds of windows of one stream.
pub struct Windows {
    zone: Zone,
    /// Those that the settings list, and those that were removed and still have totals.
    all: Vec<Window>,
    /// This field and the next are as in [`MeterTotals`].
    last_id: WindowId,
    counted_ahead_to: Timestamp,
}

impl Windows {
    pub fn open(
        totals: &MeterTotals,
        config: &StreamConfig,
        epoch: &Epoch,
    ) -> Result<Self, Damage> {
        // A later release may know more zones.
        let zone = zone_of(config)
            .map_err(|_| Damage::unknown(format!("the time zone {}", config.time_zone())))?;
        let mut all = Vec::new();
        for state in &totals.windows {
            let every = Every::parse(&state.every).map_err(Damage::new)?;
            all.push(Window::of(state, every, &zone, epoch));
        }
        let mut windows = Self {
            zone,
            all,
            last_id: totals.last_window_id,
            counted_ahead_to: totals.counted_ahead_to,
        };

        // An edit stores each kind that it adds. So one that is not stored is from the stream's
        // creation, and covers all time.
        windows
            .follow(config, epoch, Timestamp::ZERO)
            .map_err(Damage::new)?;
        Ok(windows)
    }

    pub fn flush(&mut self, totals: &mut MeterTotals) {
        self.all
            .retain(|window| !window.is_removed() || !window.ends.is_empty());
        totals.windows = self.all.iter().map(Window::state).collect();
        totals.last_window_id = self.last_id;
        totals.counted_ahead_to = self.counted_ahead_to;
    }

    /// Takes on the kinds that `config` lists. A new one covers the time from `covered_from` on.
    fn follow(
        &mut self,
        config: &StreamConfig,
        epoch: &Epoch,
        covered_from: Timestamp,
    ) -> Result<(), String> {
        for setting in config.window_list() {
            let rule = WindowRule::of(setting)?;
            if let Some(window) = self.find(rule.every) {
                window.follow(setting, rule);
                continue;
            }
            self.last_id.0 += 1;
            let state = WindowState {
                id: self.last_id,
                covered_from,
                ..WindowState::default()
            };
            let mut window = Window::of(&state, rule.every, &self.zone, epoch);
            window.follow(setting, rule);
            self.all.push(window);
        }
        Ok(())
    }

    /// Takes on the stream's `new` settings. `has_counted` says whether it has ever had a message.
    pub fn edit(
        &mut self,
        now: Timestamp,
        new: &StreamConfig,
        epoch: &Epoch,
        has_counted: bool,
    ) -> Result<(), Error> {
        let zone = zone_of(new).map_err(settings::invalid)?;
        let mut listed = Vec::new();
        for setting in new.window_list() {
            listed.push(WindowRule::of(setting).map_err(settings::invalid)?.every);
        }
        let is_left_out = |window: &Window| window.is_removed() || !listed.contains(&window.every);
        if self.all.iter().filter(|window| is_left_out(window)).count() > REMOVED_WINDOWS_MAX {
            let flaw = "the totals of windows that were removed are still being deleted; try again \
                        in a moment";
            return Err(settings::invalid(flaw));
        }

        let never_counted_from = now.max(self.counted_ahead_to) + Duration::from_nanos(1);
        for window in &mut self.all {
            if is_left_out(window) {
                window.dropped_upto = Timestamp::MAX;
            } else if has_counted {
                // A longer `keep` cannot bring back what the old one has dropped.
                window.dropped_upto = window.dropped_by(now);
                if zone != self.zone {
                    window.change_calendar(never_counted_from);
                }
            }
        }
        self.follow(new, epoch, never_counted_from)
            .map_err(settings::invalid)
    }

    pub fn note_new_epoch(&mut self, epoch: &Epoch) {
        for window in &mut self.all {
            window.ends = epoch.total_ends(window.id, Default::default());
        }
    }

    /// Notes that an increment has counted at `time`, which is ahead of the stream's. A kind that
    /// is added before then will lack that increment.
    pub fn note_counted_ahead(&mut self, time: Timestamp) {
        self.counted_ahead_to = self.counted_ahead_to.max(time);
    }

    pub fn zone(&self) -> &Zone {
        &self.zone
    }

    /// The kinds that the settings list.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Window> {
        self.all.iter_mut().filter(|window| !window.is_removed())
    }

    /// The kinds that the settings list, and the removed ones that still have totals.
    pub fn with_removed(&mut self) -> &mut [Window] {
        &mut self.all
    }

    pub fn is_empty(&self) -> bool {
        self.all.iter().all(Window::is_removed)
    }

    pub fn has_totals(&self) -> bool {
        let has_totals = |window: &Window| !window.is_removed() && !window.ends.is_empty();
        self.all.iter().any(has_totals)
    }

    pub fn find(&mut self, every: Every) -> Option<&mut Window> {
        self.iter_mut().find(|window| window.every == every)
    }

    /// When any total may have to be deleted.
    pub fn expiry_due(&self) -> Option<Timestamp> {
        self.all.iter().filter_map(Window::expiry_due).min()
    }
}
