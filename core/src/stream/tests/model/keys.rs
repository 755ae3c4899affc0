//! The model's view of subjects as keys, under the prefix `a`.

use tallystream_proto::{
    peer::{Keys, Latest},
    v1::{KeyEntry, KeyOperation, KeyWatchPosition},
};

use super::*;

#[derive(Debug, Clone, Copy)]
pub enum KeyOp {
    Create,
    /// At the latest revision, or else at the one before it.
    Update(bool),
    Delete,
    Purge,
}

pub fn op() -> impl Strategy<Value = KeyOp> {
    prop::sample::select(vec![
        KeyOp::Create,
        KeyOp::Update(true),
        KeyOp::Update(false),
        KeyOp::Delete,
        KeyOp::Purge,
    ])
}

fn has_value(message: &Message) -> bool {
    message.header("KV-Operation").is_none()
}

/// The message as a key's entry, unless its subject lies outside the prefix.
fn entry(message: &Message) -> Option<KeyEntry> {
    let operation = KeyOperation::of(message);
    let is_put = operation == KeyOperation::Put;
    Some(KeyEntry {
        key: message.subject.strip_prefix("a.")?.into(),
        value: message.body.clone(),
        revision: message.seq,
        created_unix_nanos: message.time_unix_nanos,
        operation: operation.into(),
        fence: if is_put { message.seq } else { 0 },
        expires_unix_nanos: 0,
        delta: 0,
    })
}

impl Model {
    fn revision(&self, subject: &str) -> u64 {
        self.on(subject).next_back().map_or(0, |latest| latest.seq)
    }

    pub(super) fn key_write(&self, subject: &str, op: KeyOp) -> Write {
        match op {
            _ if self.config.allow_msg_counter => incr(subject, 1),
            KeyOp::Create => Write {
                if_absent: true,
                ..plain(subject, "created")
            },
            KeyOp::Update(is_latest) => {
                let mut revision = self.revision(subject);
                if !is_latest {
                    revision = revision.saturating_sub(1);
                }
                let write = plain(subject, "updated");
                with(
                    write,
                    header::EXPECTED_LAST_SUBJECT_SEQ,
                    &revision.to_string(),
                )
            }
            KeyOp::Delete => with(plain(subject, ""), "KV-Operation", "DEL"),
            KeyOp::Purge => {
                let marker = with(plain(subject, ""), "KV-Operation", "PURGE");
                with(marker, header::ROLLUP, "sub")
            }
        }
    }

    pub(super) fn check_conditions(&self, write: &Write) -> Result<(), Reason> {
        let revision = self.revision(&write.subject).to_string();
        let expected = header_of(write, header::EXPECTED_LAST_SUBJECT_SEQ);
        let is_outdated = expected.is_some_and(|expected| expected != revision);
        let is_taken =
            write.if_absent && self.on(&write.subject).next_back().is_some_and(has_value);
        if is_outdated || is_taken {
            return Err(Reason::WrongLastSequence);
        }
        Ok(())
    }

    /// `watched` is where a watch that began with the stream has come to.
    pub(super) fn compare_keys(
        &mut self,
        bench: &Bench,
        watched: &mut KeyWatchPosition,
    ) -> Result<(), TestCaseError> {
        self.compare_latest_entries(bench)?;
        self.compare_live_keys(bench)?;
        self.compare_initial_entries(bench)?;

        let updates = self.unwatched.iter().filter_map(entry).collect();
        prop_assert!(
            bench.watch("a.>", watched) == (updates, self.has_lost_revisions),
            "the updates"
        );
        self.unwatched.clear();
        self.has_lost_revisions = false;
        Ok(())
    }

    fn latest_entry(&self, key: &str) -> Option<KeyEntry> {
        self.on(&format!("a.{key}")).next_back().and_then(entry)
    }

    fn compare_latest_entries(&self, bench: &Bench) -> Result<(), TestCaseError> {
        let keys = ["y", "z", "x"].map(String::from).to_vec();
        let mut expected = Vec::new();
        for key in &keys {
            let absent = KeyEntry {
                key: key.clone(),
                ..KeyEntry::default()
            };
            expected.push(self.latest_entry(key).unwrap_or(absent));
        }

        let prefix = "a".into();
        let answer = bench.ask(query::Kind::Latest(Latest { prefix, keys }));
        prop_assert!(answer.entries == expected, "the latest entries");
        Ok(())
    }

    fn compare_live_keys(&self, bench: &Bench) -> Result<(), TestCaseError> {
        let mut expected = Vec::new();
        for key in ["x", "y"] {
            if let Some(entry) = self.latest_entry(key)
                && entry.into_value().is_ok()
            {
                expected.push(key);
            }
        }

        let prefix = "a".into();
        let subjects = Some(Subjects {
            filters: vec!["a.>".into()],
            ..Subjects::default()
        });
        let answer = bench.ask(query::Kind::Keys(Keys { prefix, subjects }));
        prop_assert_eq!(answer.names, expected);
        Ok(())
    }

    /// Compares what a watch gets that begins now.
    fn compare_initial_entries(&self, bench: &Bench) -> Result<(), TestCaseError> {
        let latest = ["x", "y"].map(|key| self.latest_entry(key));
        let mut expected = Vec::from_iter(latest.into_iter().flatten());
        expected.sort_by_key(|entry| entry.revision);

        let mut from_now = KeyWatchPosition {
            initial: true,
            latest_upto: self.last_seq,
            ..Default::default()
        };
        let watched = bench.watch("a.>", &mut from_now);
        prop_assert!(watched == (expected, false), "the initial entries");
        Ok(())
    }
}
