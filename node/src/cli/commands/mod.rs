//! The subcommands of `tally`.

pub mod backup;
pub mod bench;
pub mod certs;
pub mod cluster;
pub mod consumer;
pub mod counter;
pub mod demo;
pub mod dev;
pub mod kv;
pub mod link;
pub mod ping;
pub mod publish;
pub mod recover;
pub mod serve;
pub mod stream;
pub mod token;
