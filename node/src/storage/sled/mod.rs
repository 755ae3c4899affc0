//! The backend that keeps pages of rows in sled, an embedded database.
//!
//! sled is not trusted. Its flush does not make everything durable, it can lose a row or bring back
//! an old one without an error, and it panics on some damaged files. This folder makes a sync
//! durable, and turns each of the other faults into an error.
//!
//! - `rows` is the backend itself. It adds a checksum to every value.
//! - `ledger` keeps a sum of all values, which shows that one is missing or old.
//! - `files` syncs and checks sled's files directly, and `segments` reads their framing.
//! - `guard` catches the panics.
//!
//! What a page holds, and when it is written, is left to the folder `state`.

pub(super) mod files;
pub(super) mod guard;
pub(super) mod ledger;
pub(super) mod rows;
mod segments;
