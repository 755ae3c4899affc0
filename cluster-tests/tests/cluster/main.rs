//! Tests on real processes. Each test starts `tally serve` nodes on loopback through `harness`, and
//! uses them as a client or an operator would. Each other module covers one subject.
//!
//! `TALLY_BIN` makes the tests run another build of `tally`, such as a release build.

mod api;
mod atomic;
mod backups;
mod cli;
mod conformance;
mod consumers;
mod counters;
mod damage;
mod dead_letters;
mod disks;
mod docs;
mod failover;
mod followers;
mod harness;
mod http;
mod imports;
mod kv;
mod layout;
mod leases;
mod levels;
mod limits;
mod links;
mod members;
mod memory;
mod merging;
mod metering;
mod metrics;
mod mirrors;
mod nats;
mod overload;
mod parking;
mod portions;
mod released;
mod security;
mod settings;
mod starting;
mod stock_clients;
mod streams;
mod stuck;
mod sums;
mod truth;
#[cfg(feature = "upgrade")]
mod upgrade;
