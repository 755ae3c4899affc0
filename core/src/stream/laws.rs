//! What must hold for blocks and packed rows, whatever their bytes are. The fuzzer checks these
//! laws, and so does a test on mutated samples.

use bytes::Bytes;

use super::{
    Seq,
    head::Head,
    messages::{
        block::Block,
        record::{NewMessage, Record},
        span::Span,
    },
    new_index, tables,
};
use crate::machine::{IndexSetup, Layer, Timestamp, encoding::StoredRow, rows};

/// No input makes the decoders panic, and a block that can be read can be written and read again.
pub fn check_block(input: &[u8]) {
    let _ = Span::decode(input).map(|span| span.blocks().count());
    let Ok(block) = Block::read(Seq::ZERO, Bytes::copy_from_slice(input)) else {
        return;
    };

    let mut copy = Block::new(Seq::ZERO);
    for seq in block.seqs() {
        let bytes = block.record(seq).unwrap();
        copy.push(seq, bytes);
        let _ = Record::parse(bytes).and_then(|record| record.header("a").and(record.body_bytes()));
        let _ = Record::parse(bytes).and_then(|record| record.decode(seq));
    }
    let copy = Block::read(Seq::ZERO, copy.into_row(false).into()).unwrap();
    assert!(copy.seqs().eq(block.seqs()));
    for seq in block.seqs() {
        assert_eq!(copy.record(seq), block.record(seq));
    }
}

/// A valid input for [`check_block`].
pub fn block_sample(is_compressed: bool) -> Vec<u8> {
    let mut record = Vec::new();
    NewMessage::new("a.b", &[("a", "+1")], &[7; 40]).pack(Timestamp(1 << 60), &mut record);

    // Only a block of some size is compressed.
    let count = if is_compressed { 80 } else { 3 };
    let mut block = Block::new(Seq::ZERO);
    for seq in 0..count {
        block.push(Seq(seq), &record);
    }
    block.into_row(is_compressed)
}

/// The same for rows as a log entry, a snapshot and a backup carry them.
pub fn check_rows(input: &[u8]) {
    let Ok(changes) = rows::unpack(input) else {
        return;
    };
    let mut index = new_index(IndexSetup::default());
    let mut layer = Layer::default();
    for (key, value) in changes {
        let _ = index.observe((key, value));
        let _ = value.map(Head::from_row);
        layer.set(key.into(), value.map(Bytes::copy_from_slice));
    }

    let packed = layer.pack();
    let mut unpacked = rows::unpack(&packed).unwrap();
    unpacked.sort_unstable();
    assert_eq!(unpacked, layer.sorted());
}

/// A valid input for [`check_rows`].
pub fn rows_sample() -> Vec<u8> {
    let head = Head {
        last_seq: Seq(7),
        ..Head::default()
    };
    let mut layer = Layer::default();
    layer.set(tables::head(), Some(head.to_row().into()));
    layer.set(tables::ids(1), Some(Bytes::from_static(&[1; 12])));
    layer.set(tables::ids(64), None);
    let filter = [&[7; 8][..], &[0, 2, 1, 0, 5, 5]].concat();
    layer.set(tables::id_filter(64, 0), Some(filter.into()));
    layer.pack().into()
}
