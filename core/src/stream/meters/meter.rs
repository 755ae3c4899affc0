//! The row of one counter's meter, and the rows that a plan has loaded.
//!
//! A row has, in this order:
//!
//! - the number of its latest totals, and each as its window's id and its [`Total`];
//! - the number of its token buckets, each bucket, and if there are any, its time among the
//!   refills;
//! - the number of open holds, and if there are any, the rest of [`Held`];
//! - the amount that is in no window.

use std::time::Duration;

use hashbrown::{HashMap, hash_map::EntryRef};
use smallvec::SmallVec;

use crate::{
    machine::{
        Damage, Draft, Timestamp,
        encoding::{Pack, RowReader},
        nanos_of,
    },
    stream::{Seq, calendar, ids::WindowId, number::Number, tables::Epoch},
};

/// What it costs, on the plan's budget, to change a meter.
const CHANGE_COST: usize = 64;

/// What a counter has counted in one window.
#[derive(Clone, Default)]
pub struct Total {
    /// When the window ends. Its start follows from that, and from its kind.
    pub end: Timestamp,
    pub amount: Number,
    /// The part of `amount` that is open holds of negative amounts.
    pub held_negative: Number,
}

impl Total {
    pub fn zero(end: Timestamp) -> Self {
        Self {
            end,
            ..Self::default()
        }
    }

    /// What counts against a limit. A negative hold may yet be undone, and so makes no room.
    pub fn used(&self) -> Number {
        self.amount.clone() - self.held_negative.clone()
    }

    /// Appends the window's end in seconds, and the two numbers.
    pub fn pack(&self, row: &mut Vec<u8>) {
        row.number(calendar::seconds_of(self.end) as u64);
        self.amount.pack(row);
        self.held_negative.pack(row);
    }

    fn unpack(reader: &mut RowReader<'_>) -> Result<Self, Damage> {
        Ok(Self {
            end: calendar::timestamp_of(reader.number()? as i64),
            amount: Number::unpack(reader)?,
            held_negative: Number::unpack(reader)?,
        })
    }

    /// Reads a total that has a row of its own.
    pub fn decode(row: &[u8]) -> Result<Self, Damage> {
        let mut reader = RowReader(row);
        let total = Self::unpack(&mut reader)?;
        reader.finish("a total's row")?;
        Ok(total)
    }
}

/// A token bucket that was not full at `at`.
#[derive(Clone, Copy)]
pub struct TokenBucket {
    pub period: Duration,
    /// The tokens that come back in each period. It is that of the last rate that took any.
    pub count: u64,
    pub at: Timestamp,
    /// The tokens that were missing, times the period's nanoseconds. So `count` of this come back
    /// each nanosecond, and nothing is ever rounded.
    pub debt: u128,
}

impl TokenBucket {
    fn pack(&self, row: &mut Vec<u8>) {
        row.number(nanos_of(self.period));
        row.number(self.count);
        row.number(self.at.0);
        row.number((self.debt >> 64) as u64);
        row.number(self.debt as u64);
    }

    fn unpack(reader: &mut RowReader<'_>) -> Result<Self, Damage> {
        let bucket = Self {
            period: Duration::from_nanos(reader.number()?),
            count: reader.number()?,
            at: Timestamp(reader.number()?),
            debt: u128::from(reader.number()?) << 64 | u128::from(reader.number()?),
        };
        if bucket.count == 0 {
            return Err(Damage::new("a token bucket never refills"));
        }
        Ok(bucket)
    }
}

/// The open holds of one counter.
#[derive(Clone, Default)]
pub struct Held {
    pub count: u64,
    /// The increment of the first of them. A hold with an earlier one is from before a purge.
    pub since: Seq,
    /// The sum of the positive amounts, and that of the negative ones.
    pub positive: Number,
    pub negative: Number,
}

impl Held {
    pub fn sum(&self) -> Number {
        self.positive.clone() + self.negative.clone()
    }
}

/// The meter of one counter.
#[derive(Default)]
pub struct Meter {
    /// For each kind of window, the latest that has a total. The earlier ones have rows.
    pub latest: SmallVec<[(WindowId, Total); 3]>,
    pub buckets: Vec<TokenBucket>,
    /// The counter's time in the schedule of refills, in which it is while it has buckets.
    pub refill_at: Timestamp,
    pub held: Held,
    /// In an aggregate, what the value has changed by that no sourced increment accounts for.
    pub unplaced: Number,
}

impl Meter {
    pub fn is_empty(&self) -> bool {
        self.latest.is_empty()
            && self.buckets.is_empty()
            && self.held.count == 0
            && self.unplaced.is_zero()
    }

    pub fn latest_of(&self, window: WindowId) -> Option<&Total> {
        let (_, total) = self.latest.iter().find(|(id, _)| *id == window)?;
        Some(total)
    }

    fn encode(&self) -> Vec<u8> {
        let mut row = Vec::with_capacity(8 + 12 * self.latest.len() + 32 * self.buckets.len());
        row.number(self.latest.len() as u64);
        for (window, total) in &self.latest {
            row.number(window.0);
            total.pack(&mut row);
        }

        row.number(self.buckets.len() as u64);
        for bucket in &self.buckets {
            bucket.pack(&mut row);
        }
        if !self.buckets.is_empty() {
            row.number(self.refill_at.0);
        }

        row.number(self.held.count);
        if self.held.count > 0 {
            row.number(self.held.since.0);
            self.held.positive.pack(&mut row);
            self.held.negative.pack(&mut row);
        }
        self.unplaced.pack(&mut row);
        row
    }

    pub fn decode(row: &[u8]) -> Result<Self, Damage> {
        let mut reader = RowReader(row);
        let mut meter = Self::default();
        for _ in 0..reader.number()? {
            let window = WindowId(reader.number()?);
            meter.latest.push((window, Total::unpack(&mut reader)?));
        }

        for _ in 0..reader.number()? {
            meter.buckets.push(TokenBucket::unpack(&mut reader)?);
        }
        if !meter.buckets.is_empty() {
            meter.refill_at = Timestamp(reader.number()?);
        }

        meter.held.count = reader.number()?;
        if meter.held.count > 0 {
            meter.held.since = Seq(reader.number()?);
            meter.held.positive = Number::unpack(&mut reader)?;
            meter.held.negative = Number::unpack(&mut reader)?;
        }
        meter.unplaced = Number::unpack(&mut reader)?;
        reader.finish("a meter's row")?;
        Ok(meter)
    }
}

struct LoadedMeter {
    meter: Meter,
    has_row: bool,
    is_changed: bool,
}

/// The meters that one plan has touched.
pub struct MeterRows {
    epoch: Epoch,
    /// How many meters have a row, as of the last flush.
    count: u64,
    /// Each counter's place in `loaded`. Meters are large, so they are not in the map itself.
    places: HashMap<Box<str>, usize, foldhash::fast::RandomState>,
    loaded: Vec<LoadedMeter>,
}

impl MeterRows {
    pub fn new(epoch: Epoch, count: u64) -> Self {
        Self {
            epoch,
            count,
            places: HashMap::default(),
            loaded: Vec::new(),
        }
    }

    pub fn epoch(&self) -> &Epoch {
        &self.epoch
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0 && self.loaded.is_empty()
    }

    /// A meter as of the last flush, for a query. This does not keep it loaded.
    pub fn peek(&self, draft: &Draft<'_>, counter: &str) -> Result<Meter, Damage> {
        read(draft, &self.epoch, self.count, counter)
    }

    fn load(&mut self, draft: &Draft<'_>, counter: &str) -> Result<usize, Damage> {
        match self.places.entry_ref(counter) {
            EntryRef::Occupied(entry) => Ok(*entry.get()),
            EntryRef::Vacant(entry) => {
                let meter = read(draft, &self.epoch, self.count, counter)?;
                let place = self.loaded.len();
                self.loaded.push(LoadedMeter {
                    has_row: !meter.is_empty(),
                    meter,
                    is_changed: false,
                });
                entry.insert_with_key(counter.into(), place);
                Ok(place)
            }
        }
    }

    /// The meter of `counter`, which is empty if the counter has none.
    pub fn get(&mut self, draft: &Draft<'_>, counter: &str) -> Result<&Meter, Damage> {
        let (meter, _) = self.get_with_epoch(draft, counter)?;
        Ok(meter)
    }

    /// Like [`Self::get`], for a caller who goes on to the counter's earlier totals.
    pub fn get_with_epoch(
        &mut self,
        draft: &Draft<'_>,
        counter: &str,
    ) -> Result<(&Meter, &Epoch), Damage> {
        let place = self.load(draft, counter)?;
        Ok((&self.loaded[place].meter, &self.epoch))
    }

    /// Like [`Self::get_with_epoch`], for a meter that is about to change.
    pub fn change(
        &mut self,
        draft: &Draft<'_>,
        counter: &str,
    ) -> Result<(&mut Meter, &Epoch), Damage> {
        let place = self.load(draft, counter)?;
        let loaded = &mut self.loaded[place];
        if !loaded.is_changed {
            draft.spend(CHANGE_COST);
            loaded.is_changed = true;
        }
        Ok((&mut loaded.meter, &self.epoch))
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>) {
        for (counter, place) in self.places.drain() {
            let loaded = &self.loaded[place];
            if !loaded.is_changed {
                continue;
            }
            let key = self.epoch.meter(&counter);
            if !loaded.meter.is_empty() {
                draft.put(key, loaded.meter.encode());
                self.count += u64::from(!loaded.has_row);
            } else if loaded.has_row {
                draft.delete(key);
                self.count = self.count.saturating_sub(1);
            }
        }
        self.loaded.clear();
    }
}

/// Reads the meter of `counter`, in a stream in which `count` meters have a row.
fn read(draft: &Draft<'_>, epoch: &Epoch, count: u64, counter: &str) -> Result<Meter, Damage> {
    if count == 0 {
        return Ok(Meter::default());
    }
    match draft.get(&epoch.meter(counter))? {
        Some(row) => Meter::decode(&row),
        None => Ok(Meter::default()),
    }
}
