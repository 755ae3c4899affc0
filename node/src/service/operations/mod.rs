//! The operations of the API, as methods of [`Service`](super::Service), with a file for each kind
//! of thing that they work on.
//!
//! Most operations take the request of their gRPC call and return its response, whichever front
//! end calls them. Each checks the caller's rights, turns the request into commands or queries, and
//! puts the response together from the replies. The rules of streams are left to the core, and
//! finding a leader is left to the router.
//!
//! | About | Files |
//! |---|---|
//! | Writing | `publish`, which `counters` and `keys` use for their single writes |
//! | Counters | `counters`, `holds`, `sums`, `watch` |
//! | Key-value | `buckets`, `keys` |
//! | Streams | `streams`, `edits`, `messages` |
//! | Consumers | `consumers`, `deliveries` |
//! | The cluster | `members`, `links`, `tokens`, `upgrade` |
//!
//! `paging` has the page tokens and the size of a page, which several listings share.

mod buckets;
mod consumers;
mod counters;
mod deliveries;
mod edits;
mod holds;
mod keys;
mod links;
mod members;
mod messages;
mod paging;
pub(super) mod publish;
mod streams;
pub(super) mod sums;
mod tokens;
mod upgrade;
mod watch;
