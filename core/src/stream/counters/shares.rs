//! What an aggregate remembers of its sources. For each of its counters, that is the last value of
//! every source counter which feeds it: a *share*.
//!
//! The shares lie apart from the messages, so no purge or expiry loses them, and they are never
//! forgotten. One row for each counter lists as many shares as fit in a header. Each further share
//! has a row of its own.

use std::collections::BTreeMap;

use hashbrown::{HashMap, hash_map::EntryRef};
use prost::Message as _;
use tallystream_proto::{
    header,
    v1::{SourceRecount, SourceValue},
};

use crate::{
    machine::{Damage, Draft, Key},
    stream::{
        Incarnation, Seq,
        bounds::LISTED_SHARES_BYTES_MAX,
        context::Context,
        head::Head,
        messages::Messages,
        number::{self, Number},
        tables,
    },
};

/// The quotes, colons and braces around a share in the header.
const SHARE_FRAME_BYTES: usize = 12;

/// Where a value comes from: which message, of which counter, of which source.
pub struct Sighting<'a> {
    pub source: &'a str,
    pub subject: &'a str,
    pub incarnation: Incarnation,
    pub seq: Seq,
}

/// What an aggregate knew of a source's counter before one of its messages came.
pub(super) enum LastShare {
    Never,
    Value(Number),
    /// This very message has been counted already.
    Counted,
}

/// The last value that one counter of one source has shown.
#[derive(Clone, PartialEq, prost::Message)]
struct Share {
    #[prost(string, tag = "1")]
    source: String,
    #[prost(string, tag = "2")]
    subject: String,
    #[prost(string, tag = "3")]
    value: String,
    /// The share's value when the aggregate's counter last began from zero.
    #[prost(string, tag = "4")]
    base: String,
    /// These two name the message that `value` is from.
    #[prost(fixed64, tag = "5")]
    incarnation: u64,
    #[prost(uint64, tag = "6")]
    seq: u64,
}

impl Share {
    fn compare_with(&self, sighting: &Sighting<'_>) -> Result<LastShare, Damage> {
        if Incarnation(self.incarnation) == sighting.incarnation && Seq(self.seq) >= sighting.seq {
            return Ok(LastShare::Counted);
        }
        Ok(LastShare::Value(Number::stored(&self.value)?))
    }
}

/// The row of one of the aggregate's counters.
#[derive(Clone, PartialEq, prost::Message)]
struct SharesRow {
    /// These are in the order of their sources and subjects.
    #[prost(message, repeated, tag = "1")]
    listed: Vec<Share>,
    /// How many further shares have rows of their own.
    #[prost(uint64, tag = "2")]
    omitted: u64,
}

impl SharesRow {
    /// The place of the share that `sighting` is about, or else the place where it would go.
    fn search(&self, sighting: &Sighting<'_>) -> Result<usize, usize> {
        let wanted = (sighting.source, sighting.subject);
        self.listed
            .binary_search_by_key(&wanted, |share| (&share.source, &share.subject))
    }

    /// About the size of [`Self::json`].
    fn listed_bytes(&self) -> usize {
        let bytes_of = |share: &Share| {
            share.source.len() + share.subject.len() + share.value.len() + SHARE_FRAME_BYTES
        };
        self.listed.iter().map(bytes_of).sum()
    }

    /// The list as `{"SOURCE":{"SUBJECT":"VALUE"}}`.
    fn json(&self) -> String {
        use serde::Serializer;

        let sources = self.listed.chunk_by(|a, b| a.source == b.source);
        let by_source = sources.map(|shares| (&shares[0].source, BySubject(shares)));
        let mut json = Vec::with_capacity(self.listed_bytes() + 2);
        serde_json::Serializer::new(&mut json)
            .collect_map(by_source)
            .expect("a vector has room");
        String::from_utf8(json).expect("JSON is text")
    }
}

/// The shares of one source, which are serialized as a map from subject to value.
struct BySubject<'a>(&'a [Share]);

impl serde::Serialize for BySubject<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|share| (&share.subject, &share.value)))
    }
}

/// The headers that list a counter's shares.
pub(super) struct Listing {
    json: String,
    omitted: Option<String>,
}

impl Listing {
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let listed = (header::COUNTER_SOURCES, self.json.as_str());
        let omitted = self.omitted.as_deref();
        std::iter::once(listed).chain(omitted.map(|count| (header::SOURCES_OMITTED, count)))
    }
}

struct LoadedRow {
    row: SharesRow,
    is_changed: bool,
}

/// The shares of all counters of one stream.
pub(super) struct Shares {
    /// Whether any counter has ever had a source. If not, no row has to be looked for.
    has_any: bool,
    /// The rows that this plan has read, by counter. Their order has no bearing on the state.
    loaded: HashMap<Box<str>, LoadedRow, foldhash::fast::RandomState>,
}

/// The key of the row for a share that its counter's row does not list.
fn unlisted_key(counter: &str, sighting: &Sighting<'_>) -> Key {
    tables::share(counter, sighting.source, sighting.subject)
}

impl Shares {
    pub fn open(head: &Head) -> Self {
        Self {
            has_any: head.has_shares,
            loaded: HashMap::default(),
        }
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, head: &mut Head) {
        for (counter, loaded) in self.loaded.drain() {
            if loaded.is_changed {
                draft.put(tables::shares(&counter), loaded.row.encode_to_vec());
            }
        }
        head.has_shares = self.has_any;
    }

    fn load(&mut self, draft: &Draft<'_>, counter: &str) -> Result<&mut LoadedRow, Damage> {
        match self.loaded.entry_ref(counter) {
            EntryRef::Occupied(entry) => Ok(entry.into_mut()),
            EntryRef::Vacant(entry) => {
                let row = draft.decode(&tables::shares(counter))?.unwrap_or_default();
                let loaded = LoadedRow {
                    row,
                    is_changed: false,
                };
                Ok(entry.insert_with_key(counter.into(), loaded))
            }
        }
    }

    /// What `counter` knew of the source counter that `sighting` is from.
    pub fn last(
        &mut self,
        draft: &Draft<'_>,
        counter: &str,
        sighting: &Sighting<'_>,
    ) -> Result<LastShare, Damage> {
        let row = &self.load(draft, counter)?.row;
        if let Ok(place) = row.search(sighting) {
            return row.listed[place].compare_with(sighting);
        }
        if row.omitted > 0
            && let Some(share) = draft.decode::<Share>(&unlisted_key(counter, sighting))?
        {
            return share.compare_with(sighting);
        }
        Ok(LastShare::Never)
    }

    /// If the counter is about to begin from zero, notes that its sources' present values are no
    /// part of it. A recount needs to know that.
    pub fn rebase_if_new(
        &mut self,
        draft: &Draft<'_>,
        messages: &mut Messages,
        counter: &str,
    ) -> Result<(), Damage> {
        if self.has_any && messages.history(draft, counter)?.count == 0 {
            let loaded = self.load(draft, counter)?;
            for share in &mut loaded.row.listed {
                share.base.clone_from(&share.value);
                loaded.is_changed = true;
            }
        }
        Ok(())
    }

    /// Remembers that a source's counter has shown `value`. This comes before the aggregate's
    /// message is stored, since that lists the share.
    pub fn record(
        &mut self,
        draft: &mut Draft<'_>,
        messages: &mut Messages,
        counter: &str,
        sighting: &Sighting<'_>,
        value: &Number,
    ) -> Result<(), Damage> {
        self.rebase_if_new(draft, messages, counter)?;
        self.has_any = true;
        let LoadedRow { row, is_changed } = self.load(draft, counter)?;
        *is_changed = true;

        let mut has_own_row = false;
        let place = match row.search(sighting) {
            Ok(place) => place,
            Err(place) => {
                has_own_row =
                    row.omitted > 0 && draft.get(&unlisted_key(counter, sighting))?.is_some();
                let share = Share {
                    source: sighting.source.into(),
                    subject: sighting.subject.into(),
                    ..Share::default()
                };
                row.listed.insert(place, share);
                place
            }
        };
        let share = &mut row.listed[place];
        share.value = value.text();
        share.incarnation = sighting.incarnation.0;
        share.seq = sighting.seq.0;

        if has_own_row || row.listed_bytes() > LISTED_SHARES_BYTES_MAX {
            let unlisted = row.listed.remove(place);
            draft.put(unlisted_key(counter, sighting), unlisted.encode_to_vec());
            if !has_own_row {
                row.omitted += 1;
            }
        }
        Ok(())
    }

    /// What the next message of `counter` says of its sources, if it has any.
    pub fn listing(&mut self, draft: &Draft<'_>, counter: &str) -> Result<Option<Listing>, Damage> {
        if !self.has_any {
            return Ok(None);
        }
        let row = &self.load(draft, counter)?.row;
        if row.listed.is_empty() && row.omitted == 0 {
            return Ok(None);
        }
        let omitted = (row.omitted > 0).then(|| row.omitted.to_string());
        Ok(Some(Listing {
            json: row.json(),
            omitted,
        }))
    }

    /// Reads a counter's row for a query.
    fn read(&self, cx: &Context<'_>, counter: &str) -> Result<SharesRow, Damage> {
        if !self.has_any || !cx.kind.has_counters() {
            return Ok(SharesRow::default());
        }
        let row = cx.draft.decode(&tables::shares(counter))?;
        Ok(row.unwrap_or_default())
    }

    /// The listed shares of `counter`, as users see them.
    pub fn source_values(
        &self,
        cx: &Context<'_>,
        counter: &str,
    ) -> Result<Vec<SourceValue>, Damage> {
        let row = self.read(cx, counter)?;
        cx.draft.spend(row.listed_bytes());
        let describe = |share: Share| SourceValue {
            source: share.source,
            subject: share.subject,
            val: share.value,
        };
        Ok(row.listed.into_iter().map(describe).collect())
    }

    /// Sets the `sums` of the stored increments, by source, beside what the shares say they come
    /// to.
    pub fn recount(
        &self,
        cx: &Context<'_>,
        counter: &str,
        mut sums: BTreeMap<String, Number>,
    ) -> Result<Vec<SourceRecount>, Damage> {
        let row = self.read(cx, counter)?;
        let mut expected_sums = BTreeMap::new();
        for share in &row.listed {
            let since_base = Number::stored(&share.value)? - Number::stored(&share.base)?;
            number::add_to(&mut expected_sums, &share.source, since_base);
            sums.entry(share.source.clone()).or_insert(Number::ZERO);
        }

        let mut recounts = Vec::new();
        for (source, sum) in sums {
            // While some shares are not listed, nothing can be said of what is expected.
            let expected = match row.omitted {
                0 => expected_sums.remove(&source).unwrap_or(Number::ZERO).text(),
                _ => String::new(),
            };
            recounts.push(SourceRecount {
                source,
                sum: sum.text(),
                expected,
            });
        }
        Ok(recounts)
    }
}
