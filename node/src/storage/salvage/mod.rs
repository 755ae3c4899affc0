//! What becomes of a data directory that is damaged.

pub(super) mod copies;
pub(super) mod set_aside;
