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

fn entry(message: &Message) -> Option<KeyEntry> {
    Some(KeyEntry {
        key: message.subject.strip_prefix("a.")?.into(),
        value: message.body.clone(),
        revision: message.seq,
        created_unix_nanos: message.time_unix_nanos,
        operation: KeyOperation::of(message).into(),
        fence: if KeyOperation::of(message) == KeyOperation::Put {
            message.seq
        } else {
            0
        },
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
                let revision = self.revision(subject).saturating_sub((!is_latest).into());
                with(
                    plain(subject, "updated"),
                    header::EXPECTED_LAST_SUBJECT_SEQ,
                    &revision.to_string(),
                )
            }
            KeyOp::Delete => with(plain(subject, ""), "KV-Operation", "DEL"),
            KeyOp::Purge => with(
                with(plain(subject, ""), "KV-Operation", "PURGE"),
                header::ROLLUP,
                "sub",
            ),
        }
    }

    pub(super) fn check_conditions(&self, write: &Write) -> Result<(), Reason> {
        let expected = write
            .headers
            .iter()
            .find(|header| header.name == header::EXPECTED_LAST_SUBJECT_SEQ);
        let is_outdated = expected
            .is_some_and(|header| header.value != self.revision(&write.subject).to_string());
        let is_taken =
            write.if_absent && self.on(&write.subject).next_back().is_some_and(has_value);
        if is_outdated || is_taken {
            Err(Reason::WrongLastSequence)
        } else {
            Ok(())
        }
    }

    /// `watched` is where a watch that began with the stream has come to.
    pub(super) fn compare_keys(
        &mut self,
        bench: &Bench,
        watched: &mut KeyWatchPosition,
    ) -> Result<(), TestCaseError> {
        let latest = |key: &str| self.on(&format!("a.{key}")).next_back().and_then(entry);
        let keys = ["y", "z", "x"].map(String::from).to_vec();
        let expected = keys.iter().map(|key| {
            latest(key).unwrap_or(KeyEntry {
                key: key.clone(),
                ..Default::default()
            })
        });
        let got = bench
            .ask(query::Kind::Latest(Latest {
                prefix: "a".into(),
                keys: keys.clone(),
            }))
            .entries;
        prop_assert!(got.into_iter().eq(expected), "the latest entries");

        let subjects = Some(Subjects {
            filters: vec!["a.>".into()],
            ..Subjects::default()
        });
        let live = ["x", "y"]
            .into_iter()
            .filter(|key| latest(key).is_some_and(|entry| entry.into_value().is_ok()));
        prop_assert_eq!(
            bench
                .ask(query::Kind::Keys(Keys {
                    prefix: "a".into(),
                    subjects
                }))
                .names,
            live.collect::<Vec<_>>()
        );

        let mut from_now = KeyWatchPosition {
            initial: true,
            latest_upto: self.last_seq,
            ..Default::default()
        };
        let mut present: Vec<_> = ["x", "y"].into_iter().filter_map(latest).collect();
        present.sort_by_key(|entry| entry.revision);
        prop_assert!(
            bench.watch("a.>", &mut from_now) == (present, false),
            "the initial entries"
        );

        let updates = self
            .unwatched
            .drain(..)
            .filter_map(|message| entry(&message))
            .collect();
        prop_assert!(
            bench.watch("a.>", watched) == (updates, std::mem::take(&mut self.has_lost_revisions)),
            "the updates"
        );
        Ok(())
    }
}
