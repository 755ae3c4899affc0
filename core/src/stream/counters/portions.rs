//! Counters that need no coordination: the modes `multi_site` and `per_node`.
//!
//! Each side adds to its own portion, and takes in the others' from its feeds. Whenever that changes a counter's total,
//! the side stores a message with the difference, so reads, watches, recounts and aggregates work as on any counter.
//!
//! A counter's state is one row, which outlasts its deletion. A second table lists the counters in the order of their
//! latest changes. A follower reads that, so it gets each counter once however far behind it is.

#[path = "merge.rs"]
mod state;

use std::collections::{BTreeMap, btree_map::Entry};

use bytes::Bytes;
use prost::Message;
use tallystream_proto::{
    Level, header,
    v1::{Ack, CounterState, Portion, Reason, Txn},
};
use xxhash_rust::xxh3::xxh3_128;

use super::{
    Damage, Seq,
    bounds::{COUNTER_STATE_BYTES_MAX, PORTION_BYTES_MAX},
    codec,
    config::limit,
    draft::Draft,
    head::{Head, Job},
    ids, keys, names,
    number::Number,
    rows::Direction,
    rules::Failure,
    state::Stream,
    strict,
};

fn hashed(txn_id: &str) -> [u8; 16] {
    xxh3_128(txn_id.as_bytes()).to_be_bytes()
}

/// The counters that one plan has read, and whether it has changed each.
#[derive(Default)]
pub struct Portions(BTreeMap<String, (CounterState, bool)>);

impl Portions {
    fn load(&mut self, draft: &Draft<'_>, subject: &str) -> Result<&mut (CounterState, bool), Damage> {
        Ok(match self.0.entry(subject.to_owned()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let state: CounterState = draft.decode(&keys::portions(subject))?.unwrap_or_default();
                draft.spend(state.encoded_len() + 3 * subject.len());
                entry.insert((state, false))
            }
        })
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, head: &mut Head) {
        for (subject, (mut state, _)) in
            std::mem::take(&mut self.0).into_iter().filter(|(_, (_, is_changed))| *is_changed)
        {
            head.last_change += 1;
            if state.change > 0 {
                draft.delete(keys::change(state.change));
            }
            state.change = head.last_change;
            draft.put(keys::portions(&subject), state.encode_to_vec());
            draft.put(keys::change(state.change), subject);
        }
    }
}

impl Stream<'_> {
    /// As [`Self::recall_txn`], for a counter with portions. Those hold each transaction's amount at any level, but a
    /// node of level 1 could not pass a mismatch on.
    pub fn recall_portion_txn(&mut self, subject: &str, id: &str, amount: &Number) -> Result<Option<Ack>, Damage> {
        let (state, _) = self.portions.load(&self.draft, subject)?;
        let Some(first) = state::recall(state, &hashed(id)) else { return Ok(None) };
        let mismatch = self.level >= Level::TWO && first.amount != amount.text();
        ids::duplicate(first.seq, first.val.as_bytes(), mismatch).map(Some)
    }

    /// The message that holds the new total `val` has to be stored next.
    pub fn add_to_portion(
        &mut self,
        subject: &str,
        amount: Number,
        txn_id: Option<&str>,
        val: &str,
    ) -> Result<(), Failure> {
        let (side, (state, is_changed)) = (self.home.incarnation, self.portions.load(&self.draft, subject)?);
        let own = state.portions.iter().find(|portion| portion.side == side);
        let value = (Number::stored(own.map_or("", |own| &own.val))? + amount.clone()).bounded_text()?;
        let repeats_bytes = || state.repeats.iter().map(Message::encoded_len).sum::<usize>();
        if txn_id.is_some() && repeats_bytes() >= PORTION_BYTES_MAX {
            let message = "the counter has no room to note more transactions that were applied on two sides; reset it";
            return Err(Reason::StoreRefused.because(message).into());
        }
        let version = own.map_or(0, |own| own.version) + 1;
        let txn = txn_id.map(|id| {
            let (id, seq) = (Bytes::copy_from_slice(&hashed(id)), self.head.last_seq + 1);
            Txn { id, side, version, amount: amount.text(), seq, val: val.to_owned() }
        });
        let kept = limit(self.config.txn_history) as usize;
        let own_bytes = || {
            own.iter()
                .flat_map(|own| own.txns.iter().rev().take(kept - 1))
                .chain(&txn)
                .map(Message::encoded_len)
                .sum::<usize>()
        };
        if txn.is_some() && own_bytes() > PORTION_BYTES_MAX {
            let message =
                format!("the counter's last transactions would take over {PORTION_BYTES_MAX} bytes; lower txn_history");
            return Err(Reason::StoreRefused.because(message).into());
        }
        let own = state::portion_mut(state, side);
        (own.version, own.val, *is_changed) = (version, value, true);
        own.label.clone_from(&self.home.label);
        own.txns.extend(txn);
        own.txns.drain(..own.txns.len().saturating_sub(kept));
        Ok(())
    }

    /// The counter's messages have to be purged next.
    pub fn delete_portions(&mut self, subject: &str) -> Result<(), Damage> {
        let (state, is_changed) = self.portions.load(&self.draft, subject)?;
        state::delete(state);
        *is_changed = true;
        Ok(())
    }

    /// Takes in what the side `from` knows of a counter. No limit refuses that, or the sides would never agree.
    pub fn merge_counter(&mut self, theirs: &CounterState, from: &str) -> Result<(), Failure> {
        let subject = &theirs.subject;
        names::check_subject(subject)?;
        if theirs.encoded_len() > COUNTER_STATE_BYTES_MAX || !state::is_sound(theirs) {
            let message = format!("the portions of {} are malformed or too large", names::quoted(subject));
            return Err(Reason::BadRequest.because(message).into());
        }
        self.draft.spend(theirs.encoded_len());
        let (ours, is_changed) = self.portions.load(&self.draft, subject)?;
        if !state::merge(ours, theirs) {
            return Ok(());
        }
        *is_changed = true;
        let total = state::values(ours)?.into_iter().map(|(_, value)| value).reduce(|sum, value| sum + value);
        let history = self.histories.get(&self.draft, subject)?;
        match total {
            None if history.count > 0 => self.head.job = Some(Job::purge(subject, Seq::MAX, 0)),
            Some(total) if total.text() != history.val => {
                let delta = (total.clone() - self.value_of(subject)?).text();
                self.store_value(subject, &[(header::INCR, &delta), (header::MERGED_FROM, from)], &total.text())?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Adds the counters that have changed since the change `after` to `page`, and gives the change that it came to.
    pub fn changed_counters(&self, mut after: u64, page: &mut Vec<CounterState>) -> Result<u64, Damage> {
        for row in self.draft.range(&keys::change(after.saturating_add(1)), &keys::change(u64::MAX), Direction::Forward)
        {
            if self.draft.is_full() {
                break;
            }
            let subject = codec::text(&row?.1)?.to_owned();
            let mut state: CounterState =
                strict::decode(self.draft.require(&keys::portions(&subject), "a counter's portions")?)?;
            self.draft.spend(state.encoded_len());
            after = state.change;
            // The values have to get through, even if no more repeats can be noticed.
            if state.encoded_len() > COUNTER_STATE_BYTES_MAX / 2 {
                state.portions.iter_mut().for_each(|portion| portion.txns.clear());
            }
            page.push(CounterState { subject, ..state });
        }
        Ok(after)
    }

    pub fn portion_values(&self, subject: &str) -> Result<Vec<Portion>, Damage> {
        let state = if self.config.has_portions() { self.draft.decode(&keys::portions(subject))? } else { None };
        let state: CounterState = state.unwrap_or_default();
        self.draft.spend(state.encoded_len());
        let portions = state::values(&state)?.into_iter();
        let mut portions: Vec<_> =
            portions.map(|(it, val)| Portion { label: it.label.clone(), side: it.side, val: val.text() }).collect();
        portions.sort_by(|a, b| a.label.cmp(&b.label));
        Ok(portions)
    }
}
