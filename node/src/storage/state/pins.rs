//! The [`Pin`]s of one group: the earlier states that reads of many steps are still looking at.
//!
//! A pin lives only in this replica's memory, and may be dropped at any time. Its reader then
//! starts over. That is how the pins stay within their bounds without ever holding up a write.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tallystream_core::machine::{
    Damage, Rows,
    pin::{KeyRange, Pin},
};
use tokio::time::Instant;

use crate::budget::{Account, Loan, Pool};

/// The most pins of one group.
const PINS_MAX: usize = 64;
/// The memory of all pins of a store together. Beyond it, a group drops its largest.
pub(super) const PINNED_BYTES_MAX: usize = 256 << 20;
/// A pin that has not been used for this long is dropped.
const IDLE_MAX: Duration = Duration::from_secs(60);
/// The same, while there is no room for a new one.
const IDLE_WHEN_FULL_MAX: Duration = Duration::from_secs(1);

struct HeldPin {
    pin: Pin,
    used_at: Instant,
}

pub struct Pins {
    by_id: BTreeMap<u64, HeldPin>,
    account: Arc<Account>,
    /// The memory that the pins hold.
    loan: Option<Loan>,
}

impl Pins {
    pub(super) fn new(memory: &Pool) -> Self {
        Self {
            by_id: BTreeMap::new(),
            account: memory.account(usize::MAX),
            loan: None,
        }
    }

    pub(super) fn clear(&mut self) {
        self.by_id.clear();
        self.loan = None;
    }

    /// Pins `ranges` under `id`. Returns false if there are too many pins already.
    pub fn add(&mut self, id: u64, ranges: Vec<KeyRange>) -> bool {
        if self.by_id.len() >= PINS_MAX {
            let idlest = self.by_id.iter().min_by_key(|(_, held)| held.used_at);
            match idlest.filter(|(_, held)| held.used_at.elapsed() > IDLE_WHEN_FULL_MAX) {
                Some((&idlest, _)) => self.remove(idlest),
                None => return false,
            }
        }
        let held = HeldPin {
            pin: Pin::new(ranges),
            used_at: Instant::now(),
        };
        self.by_id.insert(id, held);
        true
    }

    /// The pin with this `id`, unless it has been dropped. This counts as a use.
    pub fn find(&mut self, id: u64) -> Option<&mut Pin> {
        let held = self.by_id.get_mut(&id)?;
        held.used_at = Instant::now();
        Some(&mut held.pin)
    }

    pub fn remove(&mut self, id: u64) {
        self.by_id.remove(&id);
        self.fit_into_memory();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// Must be called before the rows with these `keys` change in `rows`.
    pub(super) fn prepare_for_changes<'a>(
        &mut self,
        keys: impl Iterator<Item = &'a [u8]>,
        rows: &dyn Rows,
    ) -> Result<(), Damage> {
        self.by_id
            .retain(|_, held| held.used_at.elapsed() < IDLE_MAX);

        let mut useless = Vec::new();
        for key in keys {
            for (id, held) in &mut self.by_id {
                if !held.pin.survives_change(key, rows)? {
                    useless.push(*id);
                }
            }
        }
        self.by_id.retain(|id, _| !useless.contains(id));
        self.fit_into_memory();
        Ok(())
    }

    /// Borrows the memory that the pins hold now, and drops the largest until that can be had.
    fn fit_into_memory(&mut self) {
        self.loan = None;
        loop {
            let sizes = self.by_id.iter().map(|(id, held)| (held.pin.bytes(), *id));
            let Some((_, largest)) = sizes.clone().max() else {
                return;
            };
            self.loan = self.account.lend(sizes.map(|(bytes, _)| bytes).sum());
            if self.loan.is_some() {
                return;
            }
            self.by_id.remove(&largest);
        }
    }
}

#[cfg(test)]
mod tests {
    use tallystream_core::machine::{pin::key_range, rows::NoRows};

    use super::*;

    /// Changes `count` rows whose keys begin with `table`.
    fn change(pins: &mut Pins, table: u8, count: u8) {
        let keys = Vec::from_iter((0..count).map(|number| [table, number]));
        let keys = keys.iter().map(|key| &key[..]);
        pins.prepare_for_changes(keys, &NoRows).unwrap();
    }

    #[test]
    fn the_groups_of_a_store_share_one_bound_and_drop_their_largest_pin_to_keep_it() {
        let pin_of = |table| vec![key_range(&[table], &[table + 1])];
        let mut sample = Pins::new(&Pool::new(usize::MAX));
        sample.add(1, pin_of(1));
        change(&mut sample, 1, 100);
        let memory = Pool::new(sample.account.held() * 3 / 2);

        let [mut first, mut second] = [(); 2].map(|()| Pins::new(&memory));
        first.add(1, pin_of(1));
        change(&mut first, 1, 100);
        for id in [1, 2] {
            second.add(id, pin_of(id as u8));
        }
        change(&mut second, 2, 1);
        change(&mut second, 1, 100);
        assert!(first.find(1).is_some() && second.find(1).is_none() && second.find(2).is_some());

        first.remove(1);
        second.add(3, pin_of(1));
        change(&mut second, 1, 100);
        assert!(second.find(3).is_some());
    }
}
