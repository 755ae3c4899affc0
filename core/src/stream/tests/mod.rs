//! Tests that run straight against the core, on rows in memory and a clock that they set.
//!
//! `bench` drives one stream as its leader would, and `requests` builds what is sent to it. `model`
//! compares the core with a slow and simple model under random operations. Each other file has the
//! cases of one subject. Replication and storage are left to the node's tests.

mod atomic;
mod backups;
mod bench;
mod calendars;
mod closing;
mod consumers;
mod counters;
mod dead_letters;
mod expiry;
mod followers;
mod guards;
mod holds;
mod imports;
mod keys;
mod levels;
mod metering;
mod model;
mod once;
mod overdue;
mod portions;
mod ranges;
mod requests;
mod retries;
mod reuse;
mod sources;
mod spilling;
mod storage;
mod stream_settings;
mod sums;
mod tables;
mod tiers;
mod transforms;

use std::{cell::Cell, collections::BTreeMap, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use serde_json::json;
use tallystream_proto::{
    Level,
    peer::{
        self, Answer, Command, Edit, Nothing, Outcome, Query, Scan, Subjects, Writes,
        command::Kind, query,
    },
    v1::{
        Ack, AckKind, AcknowledgeRequest, Acknowledgement, ConsumerConfig, ConsumerInfo,
        ConsumerRef, Error, Header, Hold, HoldChange, HoldState, KeyEntry, KeyWatchPosition,
        KeyWrite, Message, Producer, Reason, Retention, StreamConfig, StreamState, SubjectState,
        SumCountersRequest, SumCountersResponse, Window, Write, hold_change,
    },
};

use self::{bench::Bench, requests::*};
use super::{
    Home, Incarnation, StreamRules, new_index, notices::Notice, settings, sums::Summation,
};
use crate::machine::{
    Base, Clock, Damage, Direction, IndexSetup, Key, OnCommit, Plan, RowIndex, Rows, Rules, Task,
    Timestamp, digest, garbage,
    rows::{self, RowIter},
};

/// A runner that tries the same `cases` every time. `PROPTEST_CASES` in the environment overrides
/// their number.
fn seeded_runner(cases: u32) -> TestRunner {
    let cases = if std::env::var_os("PROPTEST_CASES").is_some() {
        Config::default().cases
    } else {
        cases
    };
    let config = Config {
        cases,
        failure_persistence: None,
        max_shrink_iters: 2000,
        ..Config::default()
    };
    TestRunner::new_with_rng(config, TestRng::from_seed(RngAlgorithm::ChaCha, &[7; 32]))
}

/// Why `result` was refused. It must have been.
fn reason<T: std::fmt::Debug>(result: Result<T, Error>) -> Reason {
    result.unwrap_err().reason()
}

/// The message with which `result` was refused. It must have been.
fn refusal_text<T: std::fmt::Debug>(result: Result<T, Error>) -> String {
    result.unwrap_err().message
}

/// The result of each write in a batch.
fn write_results(outcome: Outcome) -> Vec<Result<Ack, Error>> {
    let results = outcome.results.into_iter();
    results.map(|result| result.into_result()).collect()
}

/// The acks of a batch, none of whose writes may have been refused.
fn acks(outcome: Result<Outcome, Error>) -> Vec<Ack> {
    let results = write_results(outcome.unwrap());
    results.into_iter().map(Result::unwrap).collect()
}

/// The settings `config` after `change`.
fn changed<C>(mut config: C, change: impl FnOnce(&mut C)) -> C {
    change(&mut config);
    config
}
