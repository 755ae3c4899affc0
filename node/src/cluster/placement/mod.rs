//! Where each stream's replicas live, and who leads them.

pub mod balancer;
pub mod mover;
pub mod moves;
pub mod replicas;
