//! Lets the writes of many connections share commands, and so share messages between nodes.
//!
//! A *lane* is a queue with a task that works it off. All connections of a node use one lane for
//! each stream, and whatever arrives while the lane's task waits for an answer goes into its next
//! command. There are two kinds, since callers need different promises:
//!
//! - [`ordered`] is for callers that send many writes without waiting and cannot number them, as
//!   NATS clients do. Their writes keep their order, and count once across a change of leader.
//! - [`merged`] is for callers that wait for each answer, as in a unary gRPC call. Such a caller
//!   knows the order itself, and is told when an outcome is unknown.
//!
//! A write that has a producer of its own joins neither, since a command has only one producer.
//! Bounding the lanes is left to the front ends: each limits what one connection has unanswered.

pub mod lanes;
pub mod merged;
pub mod ordered;
mod sequencer;

/// The most writes that a lane puts into one command.
const COMMAND_WRITES_MAX: usize = 512;
