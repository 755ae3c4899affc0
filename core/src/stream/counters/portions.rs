//! The rows of counters that need no coordination, in `multi_site` and `per_node` mode.
//!
//! Each *contributor*, which is a site or a node, adds only to its own portion of a counter. It
//! learns the other portions from its feeds.
//!
//! A counter's portions are one row, which outlasts the counter's deletion. A second table lists
//! the counters in the order of their latest changes. Another contributor reads that table, and so
//! gets each counter only once however far behind it is.

use std::collections::{BTreeMap, btree_map};

use bytes::Bytes;
use prost::Message as _;
use tallystream_proto::{
    Level,
    v1::{Ack, CounterState, Error, Portion, Reason, RepeatedTxn, Txn},
};
use xxhash_rust::xxh3::xxh3_128;

use super::{increment::Increment, merge};
use crate::{
    machine::{
        Damage, Direction, Draft, Failure,
        encoding::{packed, strict},
    },
    stream::{
        Incarnation, Seq,
        bounds::{COUNTER_STATE_BYTES_MAX, PORTION_BYTES_MAX},
        context::Context,
        dedup::{message_ids::duplicate_ack, transactions::Transaction},
        head::Head,
        number::Number,
        settings, tables,
    },
};

/// Every portion carries its last transactions. A hash keeps each of those small.
fn hashed(txn_id: &str) -> [u8; 16] {
    xxh3_128(txn_id.as_bytes()).to_be_bytes()
}

/// Reads a counter's row. A counter that has none has no portions yet.
fn read_state(draft: &Draft<'_>, subject: &str) -> Result<CounterState, Damage> {
    let state = draft.decode(&tables::portions(subject))?;
    Ok(state.unwrap_or_default())
}

/// A counter's row, as this plan has left it so far.
struct LoadedCounter {
    state: CounterState,
    is_changed: bool,
}

/// The portions of all counters of one stream.
pub(super) struct Portions {
    /// Changes to counters are numbered, and this is the latest.
    last_change: u64,
    /// The counters that this plan has read.
    loaded: BTreeMap<String, LoadedCounter>,
}

impl Portions {
    pub fn open(head: &Head) -> Self {
        Self {
            last_change: head.last_change,
            loaded: BTreeMap::new(),
        }
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, head: &mut Head) {
        for (subject, counter) in std::mem::take(&mut self.loaded) {
            if !counter.is_changed {
                continue;
            }

            let mut state = counter.state;
            if state.change > 0 {
                draft.delete(tables::change(state.change));
            }
            self.last_change += 1;
            state.change = self.last_change;
            draft.put(tables::portions(&subject), state.encode_to_vec());
            draft.put(tables::change(state.change), subject);
        }
        head.last_change = self.last_change;
    }

    pub fn last_change(&self) -> u64 {
        self.last_change
    }

    fn load(&mut self, draft: &Draft<'_>, subject: &str) -> Result<&mut LoadedCounter, Damage> {
        match self.loaded.entry(subject.to_owned()) {
            btree_map::Entry::Occupied(entry) => Ok(entry.into_mut()),
            btree_map::Entry::Vacant(entry) => {
                let state = read_state(draft, subject)?;
                draft.spend(state.encoded_len() + 3 * subject.len());
                Ok(entry.insert(LoadedCounter {
                    state,
                    is_changed: false,
                }))
            }
        }
    }

    /// The first answer to a transaction that any contributor is known to have applied.
    pub fn recall(
        &mut self,
        cx: &Context<'_>,
        transaction: Transaction<'_>,
    ) -> Result<Option<Ack>, Damage> {
        let counter = self.load(&cx.draft, transaction.subject)?;
        let Some(first) = merge::recall(&counter.state, &hashed(transaction.id)) else {
            return Ok(None);
        };
        // The amount is stored at every level, but a node of level 1 could not pass a mismatch on.
        let mismatch = cx.cluster_level() >= Level::TWO && first.amount != transaction.amount;
        duplicate_ack(Seq(first.seq), first.val.as_bytes(), mismatch).map(Some)
    }

    /// Adds an increment to this contributor's portion. It is about to be stored as the message
    /// `seq`, and brings the whole counter to `total`.
    pub fn add(
        &mut self,
        cx: &Context<'_>,
        increment: &Increment<'_>,
        seq: Seq,
        total: &str,
    ) -> Result<(), Failure> {
        let contributor = cx.home.incarnation;
        let counter = self.load(&cx.draft, increment.subject)?;
        let before = merge::portion(&counter.state, contributor);
        let value_before = Number::stored(before.map_or("", |portion| &portion.val))?;
        let value = (value_before + increment.amount.clone()).bounded_text()?;
        let version = before.map_or(0, |portion| portion.version) + 1;

        let txns_max = settings::limit(cx.config.txn_history) as usize;
        let txn = increment.txn_id.map(|id| Txn {
            id: Bytes::copy_from_slice(&hashed(id)),
            side: contributor.0,
            version,
            amount: increment.amount_text().to_owned(),
            seq: seq.0,
            val: total.to_owned(),
        });
        if let Some(txn) = &txn {
            check_room_for(txn, &counter.state, txns_max)?;
        }

        let portion = merge::portion_mut(&mut counter.state, contributor);
        portion.version = version;
        portion.val = value;
        portion.label.clone_from(&cx.home.label);
        portion.txns.extend(txn);
        let surplus = portion.txns.len().saturating_sub(txns_max);
        portion.txns.drain(..surplus);
        counter.is_changed = true;
        Ok(())
    }

    /// Deletes every increment of a counter that this contributor has seen.
    pub fn delete(&mut self, draft: &Draft<'_>, subject: &str) -> Result<(), Damage> {
        let counter = self.load(draft, subject)?;
        merge::delete(&mut counter.state);
        counter.is_changed = true;
        Ok(())
    }

    /// Merges another contributor's state of a counter. Returns the result if it is anything new.
    pub fn merge(
        &mut self,
        draft: &Draft<'_>,
        remote: &CounterState,
    ) -> Result<Option<&CounterState>, Damage> {
        let counter = self.load(draft, &remote.subject)?;
        if !merge::merge(&mut counter.state, remote) {
            return Ok(None);
        }
        counter.is_changed = true;
        Ok(Some(&counter.state))
    }

    /// A page of the counters that have changed since the change `after`, and the last change that
    /// it covers.
    pub fn changed_since(
        draft: &Draft<'_>,
        mut after: u64,
    ) -> Result<(Vec<CounterState>, u64), Damage> {
        let mut page = Vec::new();
        let start = tables::change(after.saturating_add(1));
        for row in draft.range(&start, &tables::change(u64::MAX), Direction::Forward) {
            if draft.is_full() {
                break;
            }
            let (_, subject) = row?;
            let subject = packed::text(&subject)?.to_owned();
            let row = draft.require(&tables::portions(&subject), "a counter's portions")?;
            let mut state: CounterState = strict::decode(row)?;
            draft.spend(state.encoded_len());
            after = state.change;
            // The values have to get through, even at the price of noticing no more repeats.
            if state.encoded_len() > COUNTER_STATE_BYTES_MAX / 2 {
                for portion in &mut state.portions {
                    portion.txns.clear();
                }
            }
            page.push(CounterState { subject, ..state });
        }
        Ok((page, after))
    }

    /// What each contributor adds to a counter, in the order of their labels.
    pub fn values(draft: &Draft<'_>, subject: &str) -> Result<Vec<Portion>, Damage> {
        let state = read_state(draft, subject)?;
        draft.spend(state.encoded_len());
        let mut portions = Vec::new();
        for (portion, value) in merge::values(&state)? {
            portions.push(Portion {
                label: portion.label.clone(),
                side: portion.side,
                val: value.text(),
            });
        }
        portions.sort_by(|a, b| a.label.cmp(&b.label));
        Ok(portions)
    }
}

/// Refuses a transaction that would make a counter's row too large to send.
fn check_room_for(txn: &Txn, state: &CounterState, txns_max: usize) -> Result<(), Error> {
    let repeats_bytes: usize = state.repeats.iter().map(RepeatedTxn::encoded_len).sum();
    if repeats_bytes >= PORTION_BYTES_MAX {
        let message = "the counter has no room to note more transactions that were applied by two \
                       contributors; reset it";
        return Err(Reason::StoreRefused.because(message));
    }

    let mut txns_bytes = txn.encoded_len();
    if let Some(portion) = merge::portion(state, Incarnation(txn.side)) {
        let kept = portion.txns.iter().rev().take(txns_max - 1);
        txns_bytes += kept.map(Txn::encoded_len).sum::<usize>();
    }
    if txns_bytes > PORTION_BYTES_MAX {
        let message = format!(
            "the counter's last transactions would take over {PORTION_BYTES_MAX} bytes; lower \
             txn_history"
        );
        return Err(Reason::StoreRefused.because(message));
    }
    Ok(())
}
