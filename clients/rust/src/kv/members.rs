//! Sets of live processes. A set is the keys under a prefix, and each member holds a lease on one.

use std::{collections::BTreeMap, time::Duration};

use prost::bytes::Bytes;
use tallystream_proto::v1::{KeyEntry, KeyOperation, KeyWrite, Reason};

use super::{Bucket, KeyWatch, Lease, WatchEvent, WatchOptions};
use crate::Result;

/// The members of a set. It maps each member's name to its value, such as its address.
pub type Members = BTreeMap<String, Bytes>;

/// A set of live processes, from [`Bucket::member_set`]. A member that stops renewing its lease
/// drops out.
#[derive(Clone)]
pub struct MemberSet {
    bucket: Bucket,
    /// What the keys of the members begin with: the set's name and a dot.
    prefix: String,
}

/// The members of a set as they change, from [`MemberSet::watch`].
pub struct MemberWatch {
    set: MemberSet,
    /// This is `None` before the first call, and after the watch has failed.
    watch: Option<KeyWatch>,
    /// Whether `watch` has given all of its initial entries.
    is_complete: bool,
    /// The members according to the entries that `watch` has given.
    members: Members,
    /// What [`Self::next`] has returned last.
    last_returned: Option<Members>,
}

impl Bucket {
    /// Returns a handle to the set whose members are the keys `name.MEMBER`.
    pub fn member_set(&self, name: &str) -> MemberSet {
        MemberSet {
            bucket: self.clone(),
            prefix: format!("{name}."),
        }
    }
}

impl MemberSet {
    /// Joins the set as `name`, until the lease is released or lost. This replaces any member that
    /// has the same name.
    pub async fn join(&self, name: &str, value: impl Into<Bytes>, ttl: Duration) -> Result<Lease> {
        let key = [&self.prefix, name].concat();
        self.bucket.lease(KeyWrite::put(key, value), ttl).await
    }

    /// Returns the current members.
    pub async fn list(&self) -> Result<Members> {
        let entries = self.bucket.get_range(self.filter().as_str()).await?;
        let members = entries.into_iter().map(|entry| self.name_and_value(entry));
        Ok(members.collect())
    }

    /// Returns a watch of the members. It begins at the first [`MemberWatch::next`].
    pub fn watch(&self) -> MemberWatch {
        MemberWatch {
            set: self.clone(),
            watch: None,
            is_complete: false,
            members: Members::new(),
            last_returned: None,
        }
    }

    /// The filter that matches the keys of all members.
    fn filter(&self) -> String {
        format!("{}>", self.prefix)
    }

    /// Turns a member's entry into its name and value.
    fn name_and_value(&self, entry: KeyEntry) -> (String, Bytes) {
        let name = entry.key.strip_prefix(&self.prefix).unwrap_or(&entry.key);
        (name.to_owned(), entry.value)
    }
}

impl MemberWatch {
    /// Returns the members: at once the first time, and after that when they have changed.
    ///
    /// This is safe to cancel. After an error, calling it again goes on with the watch.
    pub async fn next(&mut self) -> Result<Members> {
        loop {
            let Some(watch) = &mut self.watch else {
                self.start_over().await?;
                continue;
            };

            let has_changed = match watch.next().await {
                Ok(WatchEvent::EndOfInitialData) => {
                    let was_complete = std::mem::replace(&mut self.is_complete, true);
                    !was_complete
                }
                Ok(WatchEvent::Entry(entry)) => self.apply(entry),
                Err(error) if error.reason() == Reason::Undecodable => return Err(error),
                Err(error) if error.reason() == Reason::RevisionGone => {
                    // The watch has missed changes, so the members have to be read again.
                    self.watch = None;
                    continue;
                }
                Err(error) => {
                    self.watch = None;
                    return Err(error);
                }
            };

            if has_changed && self.is_complete && self.last_returned.as_ref() != Some(&self.members)
            {
                self.last_returned = Some(self.members.clone());
                return Ok(self.members.clone());
            }
        }
    }

    /// Forgets the members, and begins a watch that gives all of them again.
    async fn start_over(&mut self) -> Result<()> {
        self.members.clear();
        self.is_complete = false;

        let filter = self.set.filter();
        let options = WatchOptions::default();
        self.watch = Some(self.set.bucket.watch(&filter, options).await?);
        Ok(())
    }

    /// Applies an entry from the watch, and returns whether that has changed the members.
    fn apply(&mut self, entry: KeyEntry) -> bool {
        let is_put = entry.operation() == KeyOperation::Put;
        let (name, value) = self.set.name_and_value(entry);
        if is_put {
            let previous = self.members.insert(name, value.clone());
            previous != Some(value)
        } else {
            self.members.remove(&name).is_some()
        }
    }
}
