//! The deterministic core of Tallystream: every rule about a stream, and nothing else.
//!
//! The core is handed rows, the time and a queue of commands, and it returns the rows that change
//! and a reply to each command. It has no sockets, files, tasks or clock, and no result depends on
//! chance. So a test can drive a whole stream with plain function calls.
//!
//! - [`machine`] has what any replicated state machine needs. The node's storage and Raft layers
//!   see only this module.
//! - [`stream`] is the state machine of one stream.
//!
//! Replicating the rows, storing them and checking a caller's rights are left to the node. This
//! crate is a part of the node, and its Rust API may change in any release.

pub mod machine;
pub mod stream;
