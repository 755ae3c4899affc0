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
    tables::{LAST_ID, LINK, MEMBERS, TOKEN, check_tables, table},
};

/// All that the metadata group holds.
#[derive(Default)]
pub struct Records {
    /// No stream has had a higher id.
    pub last_id: u64,
    pub by_id: BTreeMap<u64, Arc<StreamRecord>>,
    pub links: BTreeMap<String, Link>,
    pub members: Members,
    pub tokens: BTreeMap<String, TokenRecord>,
}

impl Records {
    /// `founders` are the members until those have changed.
    pub fn load(rows: &dyn Rows, founders: &Members, decoded: &Decoded) -> Result<Self, Damage> {
        check_tables(rows)?;
        let last_id = rows
            .get(&[LAST_ID])?
            .map(strict::decode)
            .transpose()?
            .unwrap_or(0);
        let members = rows
            .get(&[MEMBERS])?
            .map_or_else(|| Ok(founders.clone()), strict::decode)?;
        if members::level(&members) > Level::LATEST {
            return Err(Damage::unknown(format!(
                "the cluster's level {}",
                members.level
            )));
        }
        Ok(Self {
            last_id,
            by_id: decoded.streams(rows)?,
            links: table(rows, LINK, |link: &Link| link.name.clone())?,
            tokens: table(rows, TOKEN, token_name)?,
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

pub fn name_of(record: &StreamRecord) -> &str {
    record.config.as_ref().map_or("", |config| &config.name)
}

pub(super) fn token_name(token: &TokenRecord) -> String {
    token
        .info
        .as_ref()
        .map(|info| info.name.clone())
        .unwrap_or_default()
}

/// The names of the streams among `records` that use `link`.
pub fn users_of<'a>(link: &str, records: impl Iterator<Item = &'a StreamRecord>) -> Vec<String> {
    let users = records.filter(|record| {
        configs(record)
            .flat_map(StreamConfig::links)
            .any(|used| used == link)
    });
    users.map(|record| name_of(record).to_owned()).collect()
}
