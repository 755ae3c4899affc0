//! The contents of the metadata, decoded from its rows.

use std::{collections::BTreeMap, sync::Arc};

use tallystream_core::machine::{Damage, Rows, encoding::strict};
use tallystream_proto::{
    Level,
    peer::{Members, StreamRecord, TokenRecord},
    v1::{Link, StreamConfig},
};

use super::{
    decoded::Decoded,
    members,
    tables::{LAST_ID, LINK, MEMBERS, TOKEN, check_tables, load_table},
};

/// All that the metadata group holds.
#[derive(Default)]
pub struct Records {
    /// No stream has had a higher id.
    pub last_id: u64,
    /// The streams' records.
    pub by_id: BTreeMap<u64, Arc<StreamRecord>>,
    pub links: BTreeMap<String, Link>,
    pub members: Members,
    pub tokens: BTreeMap<String, TokenRecord>,
}

impl Records {
    /// Decodes `rows`. The members are `founders` until they first change.
    pub fn load(rows: &dyn Rows, founders: &Members, decoded: &Decoded) -> Result<Self, Damage> {
        check_tables(rows)?;

        let last_id = match rows.get(&[LAST_ID])? {
            Some(row) => strict::decode(row)?,
            None => 0,
        };
        let members: Members = match rows.get(&[MEMBERS])? {
            Some(row) => strict::decode(row)?,
            None => founders.clone(),
        };
        if members::level(&members) > Level::LATEST {
            let level = format!("the cluster's level {}", members.level);
            return Err(Damage::unknown(level));
        }

        Ok(Self {
            last_id,
            by_id: decoded.streams(rows)?,
            links: load_table(rows, LINK, |link: &Link| link.name.clone())?,
            tokens: load_table(rows, TOKEN, token_name)?,
            members,
        })
    }

    pub fn streams(&self) -> impl Iterator<Item = &StreamRecord> {
        self.by_id.values().map(Arc::as_ref)
    }

    pub(super) fn stream(&self, id: u64) -> Option<&StreamRecord> {
        self.by_id.get(&id).map(Arc::as_ref)
    }
}

/// The settings that a record stands for: those in force, and those of an unfinished edit.
pub fn configs(record: &StreamRecord) -> impl Iterator<Item = &StreamConfig> {
    record.config.iter().chain(&record.pending)
}

/// The name of the stream that `record` describes.
pub fn name_of(record: &StreamRecord) -> &str {
    record.config.as_ref().map_or("", |config| &config.name)
}

pub(super) fn token_name(token: &TokenRecord) -> String {
    match &token.info {
        Some(info) => info.name.clone(),
        None => String::new(),
    }
}

/// The names of the streams among `records` that use `link`.
pub fn users_of<'a>(link: &str, records: impl Iterator<Item = &'a StreamRecord>) -> Vec<String> {
    let mut users = Vec::new();
    for record in records {
        let mut links = configs(record).flat_map(StreamConfig::links);
        if links.any(|used| used == link) {
            users.push(name_of(record).to_owned());
        }
    }
    users
}
