//! The pages in which streams and consumers are listed.

use futures_util::future::join_all;
use serde_json::{Value, json};
use tallystream_proto::v1::Error;

/// One page of a listing.
pub struct Page {
    names: Vec<String>,
    /// The number of names on all pages together.
    total: usize,
    offset: usize,
    limit: usize,
}

impl Page {
    /// The size of a page of names.
    pub const NAMES_MAX: usize = 1024;
    /// The size of a page of infos.
    pub const INFOS_MAX: usize = 256;
    /// The number of infos that are read at once.
    const READS_MAX: usize = 32;

    pub fn of(all_names: Vec<String>, offset: usize, limit: usize) -> Self {
        Self {
            total: all_names.len(),
            names: all_names.into_iter().skip(offset).take(limit).collect(),
            offset,
            limit,
        }
    }

    /// The answer that has the page's names in `field`.
    pub fn with_names(&self, field: &str) -> Value {
        self.with_items(field, self.names.clone().into())
    }

    /// The answer that has an info for each name in `field`. Those that cannot be described at the
    /// moment are named as missing.
    pub async fn with_infos<F>(&self, field: &str, describe: impl Fn(String) -> F) -> Value
    where
        F: Future<Output = Result<Value, Error>>,
    {
        let mut infos = Vec::new();
        let mut missing = Vec::new();
        for names in self.names.chunks(Self::READS_MAX) {
            let results = join_all(names.iter().cloned().map(&describe)).await;
            for (name, result) in names.iter().zip(results) {
                match result {
                    Ok(info) => infos.push(info),
                    Err(_) => missing.push(name),
                }
            }
        }

        let mut page = self.with_items(field, infos.into());
        if !missing.is_empty() {
            page["missing"] = json!(missing);
        }
        page
    }

    fn with_items(&self, field: &str, items: Value) -> Value {
        json!({ "total": self.total, "offset": self.offset, "limit": self.limit, field: items })
    }
}
