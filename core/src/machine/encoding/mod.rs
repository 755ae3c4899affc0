//! How values become bytes, in rows and in replies.
//!
//! A row is encoded in one of two ways. Rows that are many or hot are [`packed`] by hand from
//! varints and byte strings. All others are Protocol Buffers messages, which are decoded
//! [`strict`]ly, so that nothing that a later release has added is ever dropped.
//!
//! On the wire every sequence, time and id is a `u64`. In Rust each has a type of its own, and
//! [`Field`] converts between the two.

mod fields;
pub mod packed;
pub mod strict;

pub use self::{
    fields::{Field, StoredRow},
    packed::{Pack, RowReader},
};
