//! Finds a stream, and takes a call to its leader, on whichever node that is.
//!
//! - [`catalog`] is this node's copy of the metadata. It finds a stream by its id, its name or a
//!   subject, the last by means of [`filters`]. It also holds each [`token`].
//! - [`router`] takes a command or a [`question`] along a stream's route, and tries again while
//!   there is no leader.
//!
//! The router sends a command again only if the last attempt was certainly not applied. If that is
//! in doubt, the caller is told that the outcome is unknown, and decides whether a retry is safe.
//!
//! A catalog may lag. Refreshing it after a miss is left to the service, as are rights and
//! batching.

pub mod catalog;
pub mod filters;
pub mod question;
pub mod router;
pub mod token;
