//! Tests that run straight against the core, on rows in memory and a clock that they set.

mod atomic;
mod backups;
mod bench;
mod consumers;
mod counters;
mod expiry;
mod guards;
mod keys;
mod levels;
mod model;
mod once;
mod portions;
mod ranges;
mod requests;
mod reuse;
mod sources;
mod storage;
mod tables;

use std::{cell::Cell, collections::BTreeMap, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use tallystream_proto::{
    Level,
    peer::{
        self, Answer, Command, Edit, Nothing, Outcome, Query, Scan, Subjects, Writes,
        command::Kind, query,
    },
    v1::{
        Ack, AckKind, AcknowledgeRequest, Acknowledgement, ConsumerConfig, ConsumerInfo,
        ConsumerRef, Error, Header, KeyEntry, KeyWatchPosition, KeyWrite, Message, Producer,
        Reason, StreamConfig, StreamState, Write,
    },
};

use self::{bench::Bench, requests::*};
use super::{Home, Incarnation, StreamRules, new_index, settings};
use crate::machine::{
    Base, Clock, Damage, Direction, Key, RowIndex, Rows, Rules, Task, Timestamp, digest, garbage,
    rows::{self, RowIter},
};

/// PROPTEST_CASES runs more cases from the same seed.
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

fn reason<T: std::fmt::Debug>(result: Result<T, Error>) -> Reason {
    result.unwrap_err().reason()
}
