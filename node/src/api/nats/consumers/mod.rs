//! Consumers as NATS clients use them.

pub mod acks;
pub mod delivery;
pub mod pull;
