//! The subcommands of `tally`, one module each.
//!
//! A module declares its flags for clap, as `Args` or as a `Command` with further subcommands, and
//! has the function that runs it. That function prints its result through `Output`, which chooses
//! between text and JSON, and returns any error for `cli::main` to report. No command uses another:
//! what they share is in the folder above.

pub mod backup;
pub mod bench;
pub mod certs;
pub mod cluster;
pub mod consumer;
pub mod counter;
pub mod demo;
pub mod dev;
pub mod hold;
pub mod kv;
pub mod link;
pub mod ping;
pub mod publish;
pub mod recover;
pub mod serve;
pub mod stream;
pub mod subject;
pub mod token;
