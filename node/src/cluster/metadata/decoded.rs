//! Keeps the streams' records decoded from one state of the metadata to the next.
//!
//! This saves more than time. Decoding all records for each change would leave megabytes of used
//! pages free just when a new group starts. The group's large and nearly empty queues would be put
//! on those pages, and hold them for good.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use tallystream_core::machine::{Damage, Direction, Key, Rows, encoding::strict};
use tallystream_proto::peer::StreamRecord;

use super::tables::STREAM;

/// A row as it was last seen, and its record.
struct Cached {
    row: Box<[u8]>,
    record: Arc<StreamRecord>,
}

/// A cache of decoded stream records, by the keys of their rows.
#[derive(Default)]
pub struct Decoded(Mutex<BTreeMap<Key, Cached>>);

impl Decoded {
    /// The records of all streams, by id. A row that has not changed gives the same `Arc` as
    /// before.
    pub fn streams(&self, rows: &dyn Rows) -> Result<BTreeMap<u64, Arc<StreamRecord>>, Damage> {
        let mut cache = self.0.lock();
        let mut by_id = BTreeMap::new();
        for row in rows.range(&[STREAM], &[STREAM + 1], Direction::Forward) {
            let (key, row) = row?;
            let record = match cache.get(&key) {
                Some(cached) if *cached.row == *row => Arc::clone(&cached.record),
                _ => {
                    let record: Arc<StreamRecord> = Arc::new(strict::decode(&*row)?);
                    let cached = Cached {
                        row: Box::from(&*row),
                        record: Arc::clone(&record),
                    };
                    cache.insert(key, cached);
                    record
                }
            };
            by_id.insert(record.id, record);
        }

        cache.retain(|_, cached| by_id.contains_key(&cached.record.id));
        Ok(by_id)
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use tallystream_core::machine::{
        Layer,
        rows::{NoRows, Stack},
    };

    use super::*;
    use crate::cluster::metadata::tables::stream_key;

    #[test]
    fn only_changed_rows_are_decoded_and_removed_ones_are_forgotten() {
        let decoded = Decoded::default();
        let mut layer = Layer::default();
        // Stores a stream at a revision, or removes it, and decodes all streams.
        let mut set = |id, revision: Option<u64>| {
            let record = revision.map(|revision| StreamRecord {
                id,
                revision,
                ..StreamRecord::default()
            });
            let row = record.map(|record| record.encode_to_vec().into());
            layer.set(stream_key(id), row);
            decoded.streams(&Stack::new([&layer], &NoRows)).unwrap()
        };

        let first = set(1, Some(1));
        set(2, Some(1));
        let edited = set(2, Some(2));
        assert!(Arc::ptr_eq(&first[&1], &edited[&1]));
        assert_eq!(edited[&2].revision, 2);

        let remaining = set(1, None);
        assert_eq!(Vec::from_iter(remaining.into_keys()), [2]);
        assert_eq!(decoded.0.lock().len(), 1);
    }
}
