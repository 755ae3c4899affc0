//! What becomes of a data directory that is damaged.
//!
//! A node that finds damage moves its files into a folder of their own (`set_aside`), and starts
//! over empty. If no peer has the data any more, `copies` reads what is left of each group in such
//! files. Neither deletes the log or the state, or changes what they hold.
//!
//! Choosing among the copies from several nodes, and restoring a stream from one, is left to the
//! service's backups.

pub(super) mod copies;
pub(super) mod set_aside;
