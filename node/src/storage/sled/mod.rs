//! The backend that keeps pages of rows in sled.

pub(super) mod files;
pub(super) mod guard;
pub(super) mod ledger;
pub(super) mod rows;
mod segments;
