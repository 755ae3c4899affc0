//! How the metadata is laid out in rows. The first byte of a key says which table it is in.

use std::collections::BTreeMap;

use prost::Message;
use tallystream_core::machine::{
    Damage, Direction, Key, Rows,
    encoding::strict,
    rows::{KEYS_END, refuse_tables},
};

pub(super) const LAST_ID: u8 = 0x40;

pub(super) const STREAM: u8 = 0x41;

pub(super) const LINK: u8 = 0x42;

pub(super) const MEMBERS: u8 = 0x43;

pub(super) const TOKEN: u8 = 0x44;

pub(super) fn stream_key(id: u64) -> Key {
    [STREAM].into_iter().chain(id.to_be_bytes()).collect()
}

pub(super) fn named_key(table: u8, name: &str) -> Key {
    [table].into_iter().chain(name.bytes()).collect()
}

pub(super) fn table<M: Message + Default, K: Ord>(
    rows: &dyn Rows,
    table: u8,
    key: impl Fn(&M) -> K,
) -> Result<BTreeMap<K, M>, Damage> {
    let rows = rows.range(&[table], &[table + 1], Direction::Forward);
    rows.map(|row| strict::decode(row?.1).map(|record| (key(&record), record)))
        .collect()
}

pub(super) fn check_tables(rows: &dyn Rows) -> Result<(), Damage> {
    refuse_tables(rows, &[0], &[LAST_ID], "the metadata")?;
    refuse_tables(rows, &[TOKEN + 1], &KEYS_END, "the metadata")
}
