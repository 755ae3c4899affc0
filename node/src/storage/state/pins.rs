//! The [`Pin`]s of one group: the earlier states that reads of many steps are still looking at.
//!
//! A pin lives only in this replica's memory, and may be dropped at any time. Its reader then
//! starts over. That is how the pins stay within their bounds without ever holding up a write.

use std::{collections::BTreeMap, time::Duration};

use tallystream_core::machine::{
    Damage, Rows,
    pin::{KeyRange, Pin},
};
use tokio::time::Instant;

/// The most pins of one group.
const PINS_MAX: usize = 64;
/// The memory of one group's pins together. Beyond it, the largest is dropped.
const PINNED_BYTES_MAX: usize = 256 << 20;
/// A pin that has not been used for this long is dropped.
const IDLE_MAX: Duration = Duration::from_secs(60);
/// The same, while there is no room for a new one.
const IDLE_WHEN_FULL_MAX: Duration = Duration::from_secs(1);

struct HeldPin {
    pin: Pin,
    used_at: Instant,
}

#[derive(Default)]
pub struct Pins {
    by_id: BTreeMap<u64, HeldPin>,
}

impl Pins {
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

        let sizes = self.by_id.iter().map(|(id, held)| (held.pin.bytes(), *id));
        if sizes.clone().map(|(bytes, _)| bytes).sum::<usize>() > PINNED_BYTES_MAX
            && let Some((_, largest)) = sizes.max()
        {
            self.remove(largest);
        }
        Ok(())
    }
}
