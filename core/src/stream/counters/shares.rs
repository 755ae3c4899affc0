//! What an aggregate remembers of its sources: for each of its counters, the last value of every counter that feeds it.
//!
//! These *shares* lie apart from the messages, so no purge or expiry loses them, and they are never forgotten. A
//! counter's row lists those that fit in a header. Each further one has a row of its own.

use std::collections::BTreeMap;

use hashbrown::{HashMap, hash_map::EntryRef};
use prost::Message;
use tallystream_proto::{
    header,
    v1::{SourceRecount, SourceValue},
};

use crate::stream::{
    Damage, Seq,
    bounds::LISTED_SHARES_BYTES_MAX,
    draft::Draft,
    keys,
    number::{Number, add_to},
    state::Stream,
};

/// The quotes, colons and braces around a share in the header.
const SHARE_FRAME_BYTES: usize = 12;

/// Which message of which counter of which source a value comes from.
pub struct Sighting<'a> {
    pub source: &'a str,
    pub subject: &'a str,
    pub incarnation: u64,
    pub seq: Seq,
}

/// What an aggregate knew of a source's counter before one of its messages came.
pub enum LastShare {
    Never,
    Value(Number),
    /// This very message has been counted.
    Counted,
}

#[derive(Clone, PartialEq, Message)]
struct Share {
    #[prost(string, tag = "1")]
    source: String,
    #[prost(string, tag = "2")]
    subject: String,
    #[prost(string, tag = "3")]
    val: String,
    /// Its value when the aggregate's counter last began from zero.
    #[prost(string, tag = "4")]
    base: String,
    /// The message that `val` is from.
    #[prost(fixed64, tag = "5")]
    incarnation: u64,
    #[prost(uint64, tag = "6")]
    seq: Seq,
}

#[derive(Clone, PartialEq, Message)]
struct SharesRow {
    /// In the order of their sources and subjects.
    #[prost(message, repeated, tag = "1")]
    listed: Vec<Share>,
    #[prost(uint64, tag = "2")]
    omitted: u64,
}

impl SharesRow {
    fn place(&self, sighting: &Sighting<'_>) -> Result<usize, usize> {
        self.listed
            .binary_search_by(|share| (&*share.source, &*share.subject).cmp(&(sighting.source, sighting.subject)))
    }

    fn listed_bytes(&self) -> usize {
        self.listed
            .iter()
            .map(|share| share.source.len() + share.subject.len() + share.val.len() + SHARE_FRAME_BYTES)
            .sum()
    }

    /// `{"SOURCE":{"SUBJECT":"VALUE"}}`.
    fn json(&self) -> String {
        fn push(json: &mut Vec<u8>, before: &str, text: &str) {
            json.extend_from_slice(before.as_bytes());
            serde_json::to_writer(json, text).expect("a vector takes any text");
        }
        let mut json = Vec::with_capacity(self.listed_bytes() + 2);
        for shares in self.listed.chunk_by(|a, b| a.source == b.source) {
            let before = if json.is_empty() { "{" } else { "}," };
            push(&mut json, before, &shares[0].source);
            for (index, share) in shares.iter().enumerate() {
                push(&mut json, if index == 0 { ":{" } else { "," }, &share.subject);
                push(&mut json, ":", &share.val);
            }
        }
        json.extend_from_slice(if json.is_empty() { b"{}" } else { b"}}" });
        String::from_utf8(json).expect("JSON is text")
    }
}

/// The headers that list a counter's shares.
pub struct Listing {
    json: String,
    omitted: Option<String>,
}

impl Listing {
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let omitted = self.omitted.as_deref().map(|count| (header::SOURCES_OMITTED, count));
        [(header::COUNTER_SOURCES, self.json.as_str())].into_iter().chain(omitted)
    }
}

/// The rows that one plan has read, and whether it has changed each. Their order reaches nothing.
#[derive(Default)]
pub struct Shares(HashMap<Box<str>, (SharesRow, bool), foldhash::fast::RandomState>);

impl Shares {
    pub fn flush(&mut self, draft: &mut Draft<'_>) {
        for (counter, (row, _)) in self.0.drain().filter(|(_, (_, is_changed))| *is_changed) {
            draft.put(keys::shares(&counter), row.encode_to_vec());
        }
    }

    fn load(&mut self, draft: &Draft<'_>, counter: &str) -> Result<&mut (SharesRow, bool), Damage> {
        Ok(match self.0.entry_ref(counter) {
            EntryRef::Occupied(entry) => entry.into_mut(),
            EntryRef::Vacant(entry) => entry
                .insert_with_key(counter.into(), (draft.decode(&keys::shares(counter))?.unwrap_or_default(), false)),
        })
    }
}

impl Stream<'_> {
    pub(super) fn last_share(&mut self, counter: &str, sighting: &Sighting<'_>) -> Result<LastShare, Damage> {
        let (row, _) = self.shares.load(&self.draft, counter)?;
        let unlisted: Option<Share>;
        let share = match row.place(sighting) {
            Ok(place) => Some(&row.listed[place]),
            Err(_) if row.omitted == 0 => None,
            Err(_) => {
                unlisted = self.draft.decode(&keys::share(counter, sighting.source, sighting.subject))?;
                unlisted.as_ref()
            }
        };
        Ok(match share {
            Some(share) if share.incarnation == sighting.incarnation && share.seq >= sighting.seq => LastShare::Counted,
            Some(share) => LastShare::Value(Number::stored(&share.val)?),
            None => LastShare::Never,
        })
    }

    /// If the counter is about to begin from zero, notes that its sources' present values are no part of it.
    pub fn rebase_shares(&mut self, counter: &str) -> Result<(), Damage> {
        if self.head.has_shares && self.histories.get(&self.draft, counter)?.count == 0 {
            let (row, is_changed) = self.shares.load(&self.draft, counter)?;
            row.listed.iter_mut().for_each(|share| share.base.clone_from(&share.val));
            *is_changed |= !row.listed.is_empty();
        }
        Ok(())
    }

    /// If `val` is a new value, the counter's message has to be stored next.
    pub(super) fn record_share(&mut self, counter: &str, sighting: &Sighting<'_>, val: String) -> Result<(), Damage> {
        self.rebase_shares(counter)?;
        self.head.has_shares = true;
        let (row, is_changed) = self.shares.load(&self.draft, counter)?;
        *is_changed = true;
        let key = || keys::share(counter, sighting.source, sighting.subject);
        let (place, was_omitted) = match row.place(sighting) {
            Ok(place) => (place, false),
            Err(place) => {
                let share =
                    Share { source: sighting.source.into(), subject: sighting.subject.into(), ..Share::default() };
                row.listed.insert(place, share);
                (place, row.omitted > 0 && self.draft.get(&key())?.is_some())
            }
        };
        let share = &mut row.listed[place];
        (share.val, share.incarnation, share.seq) = (val, sighting.incarnation, sighting.seq);
        if was_omitted || row.listed_bytes() > LISTED_SHARES_BYTES_MAX {
            self.draft.put(key(), row.listed.remove(place).encode_to_vec());
            row.omitted += u64::from(!was_omitted);
        }
        Ok(())
    }

    /// What the next message of `counter` says of its sources, if it has any.
    pub fn list_shares(&mut self, counter: &str) -> Result<Option<Listing>, Damage> {
        if !self.head.has_shares {
            return Ok(None);
        }
        let (row, _) = self.shares.load(&self.draft, counter)?;
        let omitted = (row.omitted > 0).then(|| row.omitted.to_string());
        Ok((omitted.is_some() || !row.listed.is_empty()).then(|| Listing { json: row.json(), omitted }))
    }

    fn stored_shares(&self, counter: &str) -> Result<SharesRow, Damage> {
        let is_aggregate = self.head.has_shares && self.config.allow_msg_counter;
        Ok(if is_aggregate { self.draft.decode(&keys::shares(counter))? } else { None }.unwrap_or_default())
    }

    pub fn source_values(&self, counter: &str) -> Result<Vec<SourceValue>, Damage> {
        let row = self.stored_shares(counter)?;
        self.draft.spend(row.listed_bytes());
        Ok(row
            .listed
            .into_iter()
            .map(|Share { source, subject, val, .. }| SourceValue { source, subject, val })
            .collect())
    }

    /// Sets the `sums` of stored increments, by source, beside what the shares say that they come to.
    pub fn recount_sources(
        &self,
        counter: &str,
        mut sums: BTreeMap<String, Number>,
    ) -> Result<Vec<SourceRecount>, Damage> {
        let (row, mut expected) = (self.stored_shares(counter)?, BTreeMap::new());
        for share in &row.listed {
            add_to(&mut expected, &share.source, Number::stored(&share.val)? - Number::stored(&share.base)?);
            add_to(&mut sums, &share.source, Number::ZERO);
        }
        let recount = |(source, sum): (String, Number)| {
            let expected = (row.omitted == 0).then(|| expected.remove(&source).unwrap_or(Number::ZERO).text());
            SourceRecount { source, sum: sum.text(), expected: expected.unwrap_or_default() }
        };
        Ok(sums.into_iter().map(recount).collect())
    }
}
