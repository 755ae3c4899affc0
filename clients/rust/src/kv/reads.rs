//! The calls that read a bucket's keys: one key, a range, a key's history, or a list of keys.

use std::collections::BTreeMap;

use tallystream_proto::{
    kv,
    v1::{key_value_service_client::KeyValueServiceClient, *},
};
use tokio::time::Instant;

use super::Bucket;
use crate::{Client, Error, Result, batcher::Batcher, catch_up::CatchUp, servers::rpc};

/// The most batches of reads that one handle has in flight. With several, the server can work on
/// one while others are on their way.
const READS_MAX: usize = 3;
/// The most keys in one batch of reads.
const READ_KEYS_MAX: usize = 512;

/// One page from [`Bucket::keys_page`]. A page may be empty and still not be the last.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct KeysPage {
    /// The keys of this page.
    pub keys: Vec<String>,
    /// The token of the next page, if there is one.
    pub next: Option<String>,
}

/// Reads the latest entry of each key. If a response ends early, it asks again for the rest, with a
/// new deadline.
async fn read_batch(
    client: Client,
    bucket: BucketRef,
    keys: Vec<String>,
    mut deadline: Instant,
) -> Result<Vec<KeyEntry>> {
    let mut entries = Vec::new();
    while entries.len() < keys.len() {
        let request = BatchGetKeysRequest {
            bucket: Some(bucket.clone()),
            keys: keys[entries.len()..].to_vec(),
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

/// Starts the batcher through which concurrent calls of [`Bucket::get`] share requests.
pub(super) fn batcher(client: &Client, bucket: BucketRef) -> Batcher<String, KeyEntry> {
    let client = client.clone();
    Batcher::start(READS_MAX, READ_KEYS_MAX, move |keys, deadline| {
        read_batch(client.clone(), bucket.clone(), keys, deadline)
    })
}

impl Bucket {
    /// Returns the entry with the key's value. Fails with [`Reason::KeyNotFound`] if the key has no
    /// value.
    pub async fn get(&self, key: &str) -> Result<KeyEntry> {
        let target = &self.reads;
        let key = self.codecs.encode_key(key)?;
        // The key is checked here, because an invalid one would fail the others in its batch.
        kv::subject_to_find(&target.location.prefix, &key)?;

        let deadline = target.client.servers.deadline();
        let stored = target.gets.call(key, deadline).await?;
        let entry = self.codecs.decode(stored)?;
        Ok(entry.into_value()?)
    }

    /// Returns the values under a filter such as `"a.>"`, or in a range such as `"a".."b"`. They
    /// are read at one point in time, and come in the byte order of their keys.
    pub async fn get_range(&self, range: impl Into<KeyRange>) -> Result<Vec<KeyEntry>> {
        let client = &self.reads.client;
        let mut latest = BTreeMap::new();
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
            // A key that has changed meanwhile comes again, and its later entry wins.
            for entry in page.entries {
                let entry = self.codecs.decode(entry)?;
                latest.insert(entry.key.clone(), entry);
            }

            if page.next_page_token.is_empty() {
                let has_value = |entry: &KeyEntry| entry.operation() == KeyOperation::Put;
                return Ok(latest.into_values().filter(has_value).collect());
            }
            catch_up.check(page.catching_up)?;
            request.page_token = page.next_page_token;
        }
    }

    /// Returns the key's stored entries, deletes included, oldest first.
    pub async fn history(&self, key: &str) -> Result<Vec<KeyEntry>> {
        let client = &self.reads.client;
        let mut entries = Vec::new();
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

    /// Returns the keys that match `filter` and have a value, in byte order. The filter may have
    /// wildcards, and an empty one matches all keys.
    pub async fn keys(&self, filter: &str) -> Result<Vec<String>> {
        let mut keys = Vec::new();
        let mut token = None;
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

    /// Like [`Self::keys`], but returns one page of at most `size` keys. `token` is `None` for the
    /// first page, and then the previous page's [`KeysPage::next`].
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
        let next = if page.next_page_token.is_empty() {
            None
        } else {
            Some(page.next_page_token)
        };
        Ok(KeysPage { keys, next })
    }
}
