//! Reads of keys.

use std::collections::BTreeMap;

use tallystream_proto::{
    kv,
    v1::{key_value_service_client::KeyValueServiceClient, *},
};
use tokio::time::Instant;

use super::Bucket;
use crate::{Client, Error, Result, batcher::Batcher, catch_up::CatchUp, servers::rpc};

/// Requests for keys that one handle has in flight. With several, one is read while others are on their way.
const READS_MAX: usize = 3;
const READ_KEYS_MAX: usize = 512;

/// Some of a bucket's keys. It may be empty and still not be the last.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct KeysPage {
    pub keys: Vec<String>,
    /// The token of the next page, if there is one.
    pub next: Option<String>,
}

/// The latest entry of each key. An answer can end early, and then the rest is asked for again.
async fn read(
    client: Client,
    bucket: BucketRef,
    keys: Vec<String>,
    mut deadline: Instant,
) -> Result<Vec<KeyEntry>> {
    let mut entries = Vec::new();
    while let Some(rest) = keys.get(entries.len()..).filter(|rest| !rest.is_empty()) {
        let request = BatchGetKeysRequest {
            bucket: Some(bucket.clone()),
            keys: rest.to_vec(),
            stale: client.stale,
        };
        let answer = rpc!(
            client.servers,
            Harmless,
            deadline,
            KeyValueServiceClient::batch_get_keys,
            request
        )
        .await?;
        if answer.entries.is_empty() {
            return Err(Error::malformed("entry"));
        }
        entries.extend(answer.entries);
        deadline = client.servers.deadline();
    }
    Ok(entries)
}

pub(super) fn batcher(client: &Client, bucket: BucketRef) -> Batcher<String, KeyEntry> {
    let client = client.clone();
    Batcher::start(READS_MAX, READ_KEYS_MAX, move |keys, deadline| {
        read(client.clone(), bucket.clone(), keys, deadline)
    })
}

impl Bucket {
    /// A key that has no value is the error [`Reason::KeyNotFound`].
    pub async fn get(&self, key: &str) -> Result<KeyEntry> {
        let (place, key) = (&self.reads, self.codecs.encode_key(key)?);
        // A bad key would fail the others in its batch.
        kv::check_key(&place.location.prefix, &key)?;
        Ok(self
            .codecs
            .decode(
                place
                    .gets
                    .call(key, place.client.servers.deadline())
                    .await?,
            )?
            .into_value()?)
    }

    /// The values under a filter such as `"a.>"`, or in a range such as `"a".."b"`, at one point in time and in the byte
    /// order of their keys.
    pub async fn get_range(&self, range: impl Into<KeyRange>) -> Result<Vec<KeyEntry>> {
        let (client, mut latest) = (&self.reads.client, BTreeMap::new());
        let mut catch_up = CatchUp::new(client);
        let mut request = GetKeyRangeRequest {
            bucket: Some(self.reads.reference()),
            range: Some(self.codecs.encode_range(range.into())?),
            stale: client.stale,
            consistent: true,
            ..GetKeyRangeRequest::default()
        };
        loop {
            let page = rpc!(
                client.servers,
                Harmless,
                KeyValueServiceClient::get_key_range,
                request.clone()
            )
            .await?;
            for entry in page.entries {
                let entry = self.codecs.decode(entry)?;
                latest.insert(entry.key.clone(), entry);
            }
            if page.next_page_token.is_empty() {
                return Ok(latest
                    .into_values()
                    .filter(|entry| entry.operation() == KeyOperation::Put)
                    .collect());
            }
            catch_up.note(page.catching_up)?;
            request.page_token = page.next_page_token;
        }
    }

    /// The key's entries, deletes included, oldest first.
    pub async fn history(&self, key: &str) -> Result<Vec<KeyEntry>> {
        let (client, mut entries) = (&self.reads.client, Vec::new());
        let mut request = GetKeyHistoryRequest {
            bucket: Some(self.reads.reference()),
            key: self.codecs.encode_key(key)?,
            start_revision: 0,
            stale: client.stale,
        };
        loop {
            let page = rpc!(
                client.servers,
                Harmless,
                KeyValueServiceClient::get_key_history,
                request.clone()
            )
            .await?;
            entries.extend(page.entries);
            if page.next_revision == 0 {
                return entries
                    .into_iter()
                    .map(|entry| self.codecs.decode(entry))
                    .collect();
            }
            request.start_revision = page.next_revision;
        }
    }

    /// The keys under `filter` that have a value, in byte order. Wildcards are allowed, and empty means all.
    pub async fn keys(&self, filter: &str) -> Result<Vec<String>> {
        let (mut keys, mut token) = (Vec::new(), None);
        loop {
            let page = self.keys_page(filter, 0, token).await?;
            keys.extend(page.keys);
            let Some(next) = page.next else {
                keys.sort_unstable();
                return Ok(keys);
            };
            token = Some(next);
        }
    }

    /// As [`Self::keys`], at most `size` at a time. `token` is the previous page's [`KeysPage::next`].
    pub async fn keys_page(
        &self,
        filter: &str,
        size: u32,
        token: Option<String>,
    ) -> Result<KeysPage> {
        let request = ListKeysRequest {
            bucket: Some(self.reads.reference()),
            filters: vec![self.codecs.encode_filter(filter)?],
            page_size: size,
            page_token: token.unwrap_or_default(),
            stale: self.reads.client.stale,
        };
        let page = rpc!(
            self.reads.client.servers,
            Harmless,
            KeyValueServiceClient::list_keys,
            request
        )
        .await?;
        let keys = page
            .keys
            .iter()
            .map(|key| self.codecs.decode_key(key))
            .collect::<Result<_>>()?;
        Ok(KeysPage {
            keys,
            next: Some(page.next_page_token).filter(|token| !token.is_empty()),
        })
    }
}
