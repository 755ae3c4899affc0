//! What holds for blocks and rows of any bytes at all.

use bytes::Bytes;
use prost::Message;

use super::{
    IdIndex,
    block::Block,
    head::Head,
    record::{NewMessage, Record},
    rows::{self, Layer},
    span::Span,
};

pub fn check_block(input: &[u8]) {
    let _ = Span::decode(input).map(|span| span.blocks().count());
    let Ok(block) = Block::read(0, Bytes::copy_from_slice(input)) else { return };
    let mut copy = Block::new(0);
    for seq in block.seqs() {
        let bytes = block.record(seq).unwrap();
        copy.push(seq, bytes);
        let _ = Record::parse(bytes).and_then(|record| record.header("a").and(record.body_bytes()));
        let _ = Record::parse(bytes).and_then(|record| record.decode(seq));
    }
    let copy = Block::read(0, copy.into_row(false).into()).unwrap();
    assert!(copy.seqs() == block.seqs() && block.seqs().all(|seq| copy.record(seq) == block.record(seq)));
}

pub fn block_sample(is_compressed: bool) -> Vec<u8> {
    let (mut block, mut record) = (Block::new(0), Vec::new());
    NewMessage { subject: "a.b", headers: &[("a", "+1")], body: &[7; 40], mirrored: None }.pack(1 << 60, &mut record);
    (0..if is_compressed { 80 } else { 3 }).for_each(|seq| block.push(seq, &record));
    block.into_row(is_compressed)
}

/// Rows as an entry, a snapshot and a backup carry them.
pub fn check_rows(input: &[u8]) {
    let Ok(changes) = rows::unpack(input) else { return };
    let (mut ids, mut layer) = (IdIndex::new(0), Layer::default());
    for (key, value) in changes {
        let _ = (ids.observe((key, value)), value.map(Head::decode));
        layer.set(key.into(), value.map(Bytes::copy_from_slice));
    }
    let packed = layer.pack();
    let mut unpacked = rows::unpack(&packed).unwrap();
    unpacked.sort_unstable();
    assert_eq!(unpacked, layer.sorted());
}

pub fn rows_sample() -> Vec<u8> {
    let mut layer = Layer::default();
    layer.set(super::keys::head(), Some(Head { last_seq: 7, ..Head::default() }.encode_to_vec().into()));
    layer.set(super::keys::ids(1), Some(Bytes::from_static(&[1; 12])));
    layer.set(super::keys::ids(64), None);
    layer.pack().into()
}
