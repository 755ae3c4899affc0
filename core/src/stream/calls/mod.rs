//! Every call that a stream takes, each with the type of its reply.
//!
//! A [`StreamCommand`] may change the stream, and goes through its log. A [`StreamQuery`] only
//! reads. The declarations here are all that the caller and the rules have to agree on: `plan` and
//! `query` must return the declared reply, and the node's service gets exactly that type back.

mod commands;
mod queries;

pub use self::{commands::*, queries::*};
