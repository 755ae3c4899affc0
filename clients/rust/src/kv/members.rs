//! Membership sets: the keys under a prefix, each kept alive by its member.

use std::{collections::BTreeMap, time::Duration};

use prost::bytes::Bytes;
use tallystream_proto::v1::{KeyEntry, KeyOperation, KeyWrite, Reason};

use super::{Bucket, KeyWatch, Lease, WatchEvent, WatchOptions};
use crate::Result;

/// Each member's value, such as its address, by its name.
pub type Members = BTreeMap<String, Bytes>;

/// See [`Bucket::member_set`].
#[derive(Clone)]
pub struct MemberSet {
    bucket: Bucket,
    /// With its dot.
    prefix: String,
}

/// See [`MemberSet::watch`].
pub struct MemberWatch {
    set: MemberSet,
    /// With whether its initial data has ended.
    watch: Option<(KeyWatch, bool)>,
    members: Members,
    given: Option<Members>,
}

impl Bucket {
    /// The set whose members are the keys `name.MEMBER`.
    pub fn member_set(&self, name: &str) -> MemberSet {
        MemberSet {
            bucket: self.clone(),
            prefix: format!("{name}."),
        }
    }
}

impl MemberSet {
    /// Is a member until the lease is released or lost. It takes the place of any that has this name.
    pub async fn join(&self, name: &str, value: impl Into<Bytes>, ttl: Duration) -> Result<Lease> {
        self.bucket
            .lease(KeyWrite::put([&self.prefix, name].concat(), value), ttl)
            .await
    }

    pub async fn list(&self) -> Result<Members> {
        Ok(self
            .bucket
            .get_range(self.filter().as_str())
            .await?
            .into_iter()
            .map(|entry| self.member(entry))
            .collect())
    }

    pub fn watch(&self) -> MemberWatch {
        MemberWatch {
            set: self.clone(),
            watch: None,
            members: Members::new(),
            given: None,
        }
    }

    fn filter(&self) -> String {
        format!("{}>", self.prefix)
    }

    fn member(&self, entry: KeyEntry) -> (String, Bytes) {
        (
            entry
                .key
                .strip_prefix(&self.prefix)
                .unwrap_or(&entry.key)
                .to_owned(),
            entry.value,
        )
    }
}

impl MemberWatch {
    /// The members: at once the first time, and then when they have changed. It is safe to cancel, and after an error
    /// another call goes on.
    pub async fn next(&mut self) -> Result<Members> {
        loop {
            let Some((watch, is_whole)) = &mut self.watch else {
                self.members.clear();
                self.watch = Some((
                    self.set
                        .bucket
                        .watch(&self.set.filter(), WatchOptions::default())
                        .await?,
                    false,
                ));
                continue;
            };
            let has_changed = match watch.next().await {
                Ok(WatchEvent::EndOfInitialData) => !std::mem::replace(is_whole, true),
                Ok(WatchEvent::Entry(entry)) => match (entry.operation(), self.set.member(entry)) {
                    (KeyOperation::Put, (name, value)) => {
                        self.members.insert(name, value.clone()) != Some(value)
                    }
                    (_, (name, _)) => self.members.remove(&name).is_some(),
                },
                Err(error) if error.reason() == Reason::Undecodable => return Err(error),
                Err(error) => {
                    self.watch = None;
                    if error.reason() == Reason::RevisionGone {
                        continue;
                    } else {
                        return Err(error);
                    }
                }
            };
            if has_changed && *is_whole && self.given.as_ref() != Some(&self.members) {
                return Ok(self.given.insert(self.members.clone()).clone());
            }
        }
    }
}
