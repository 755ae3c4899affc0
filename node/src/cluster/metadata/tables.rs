//! How the metadata is laid out in rows. The first byte of a key says which table it is in.

use std::collections::BTreeMap;

use prost::Message;
use tallystream_core::machine::{
    Damage, Direction, Key, Rows,
    encoding::strict,
    rows::{KEYS_END, refuse_tables},
};

// These numbers are apart from those of a stream's tables, to some of which storage gives a
// meaning.

/// One row, with the highest id that a stream has had.
pub(super) const LAST_ID: u8 = 0x40;

/// A record for each stream, by its id.
pub(super) const STREAM: u8 = 0x41;

/// A row for each link, by its name.
pub(super) const LINK: u8 = 0x42;

/// One row, with the members. It is absent until they first change.
pub(super) const MEMBERS: u8 = 0x43;

/// A record for each token, by its name.
pub(super) const TOKEN: u8 = 0x44;

/// The key of the record of the stream `id`.
pub(super) fn stream_key(id: u64) -> Key {
    [STREAM].into_iter().chain(id.to_be_bytes()).collect()
}

/// The key of a link or a token.
pub(super) fn named_key(table: u8, name: &str) -> Key {
    [table].into_iter().chain(name.bytes()).collect()
}

/// Decodes all rows of `table`, and gives each under the key that `key_of` takes from it.
pub(super) fn load_table<M: Message + Default, K: Ord>(
    rows: &dyn Rows,
    table: u8,
    key_of: impl Fn(&M) -> K,
) -> Result<BTreeMap<K, M>, Damage> {
    let mut records = BTreeMap::new();
    for row in rows.range(&[table], &[table + 1], Direction::Forward) {
        let (_, value) = row?;
        let record = strict::decode(value)?;
        records.insert(key_of(&record), record);
    }
    Ok(records)
}

/// Fails if there are rows outside the tables above.
pub(super) fn check_tables(rows: &dyn Rows) -> Result<(), Damage> {
    refuse_tables(rows, &[0], &[LAST_ID], "the metadata")?;
    refuse_tables(rows, &[TOKEN + 1], &KEYS_END, "the metadata")
}
