//! Where each stream's replicas live, and who leads them.
//!
//! The work is shared between the nodes, which agree only through the metadata:
//!
//! 1. The [`balancer`] runs on the metadata's leader. It has [`moves`] work out what should move,
//!    and records that.
//! 2. [`replicas`] runs on every node. It starts the replicas that the metadata gives the node.
//! 3. The [`mover`] on the stream's leader changes the group's voters, and records that the move is
//!    settled.
//! 4. [`replicas`] then removes those that the stream has left.
//!
//! Every step can be repeated, so a move goes on after a crash or a change of leader. The nodes on
//! which a new stream begins are chosen by the metadata's rules.

pub mod balancer;
pub mod mover;
pub mod moves;
pub mod replicas;
