//! Keeps the streams' records decoded from one state of the metadata to the next.
//!
//! Decoding them all for each change would also leave megabytes of used pages free just when a new
//! group starts. Its large and nearly empty queues would be put on those, and hold them for good.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use tallystream_core::machine::{Damage, Direction, Key, Rows, encoding::strict};
use tallystream_proto::peer::StreamRecord;

use super::tables::STREAM;

/// A row as it was last seen, and its record.
type Known = (Box<[u8]>, Arc<StreamRecord>);

#[derive(Default)]
pub struct Decoded(Mutex<BTreeMap<Key, Known>>);

impl Decoded {
    /// A row that has not changed gives the very record that it gave before.
    pub fn streams(&self, rows: &dyn Rows) -> Result<BTreeMap<u64, Arc<StreamRecord>>, Damage> {
        let (mut known, mut by_id) = (self.0.lock(), BTreeMap::new());
        for row in rows.range(&[STREAM], &[STREAM + 1], Direction::Forward) {
            let (key, row) = row?;
            let record = match known.get(&key) {
                Some((same, record)) if **same == *row => Arc::clone(record),
                _ => {
                    let record: Arc<StreamRecord> = Arc::new(strict::decode(&*row)?);
                    known.insert(key, (Box::from(&*row), Arc::clone(&record)));
                    record
                }
            };
            by_id.insert(record.id, record);
        }
        known.retain(|_, (_, record)| by_id.contains_key(&record.id));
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
        let (decoded, mut layer) = (Decoded::default(), Layer::default());
        let mut set = |id, revision: Option<u64>| {
            let row = revision.map(|revision| {
                StreamRecord {
                    id,
                    revision,
                    ..StreamRecord::default()
                }
                .encode_to_vec()
            });
            layer.set(stream_key(id), row.map(Into::into));
            decoded.streams(&Stack::new([&layer], &NoRows)).unwrap()
        };
        let first = set(1, Some(1));
        set(2, Some(1));
        let edited = set(2, Some(2));
        assert!(Arc::ptr_eq(&first[&1], &edited[&1]));
        assert_eq!(edited[&2].revision, 2);
        assert_eq!(Vec::from_iter(set(1, None).into_keys()), [2]);
        assert_eq!(decoded.0.lock().len(), 1);
    }
}
