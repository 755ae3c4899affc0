//! Turns keys and values into what the server stores, and back. See [`Bucket::with_codec`](super::Bucket::with_codec).

mod encryption;

use std::sync::Arc;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
pub use encryption::Encryption;
use prost::bytes::Bytes;
use tallystream_proto::{
    quoted,
    v1::{KeyAction, KeyEntry, KeyOperation, KeyRange, KeyWrite, Reason},
};

use crate::{Error, Result};

/// Each method leaves its input as it is by default. An error is a message for people.
pub trait Codec: Send + Sync + 'static {
    /// Encodes one of the parts between a key's dots, so that wildcards go on working. The result must be a valid key
    /// with no dot, and the same every time.
    fn encode_token(&self, token: &str) -> Result<String, String> {
        Ok(token.to_owned())
    }

    fn decode_token(&self, token: &str) -> Result<String, String> {
        Ok(token.to_owned())
    }

    /// Here and below, `key` is as it is before this codec has encoded it.
    fn encode_value(&self, _key: &str, value: Bytes) -> Result<Bytes, String> {
        Ok(value)
    }

    fn decode_value(&self, _key: &str, value: Bytes) -> Result<Bytes, String> {
        Ok(value)
    }
}

/// Lets keys hold any text, by storing each part between dots in URL-safe Base64.
pub struct Base64Keys;

impl Codec for Base64Keys {
    fn encode_token(&self, token: &str) -> Result<String, String> {
        Ok(BASE64_URL_SAFE_NO_PAD.encode(token))
    }

    fn decode_token(&self, token: &str) -> Result<String, String> {
        let text = BASE64_URL_SAFE_NO_PAD
            .decode(token)
            .ok()
            .and_then(|bytes| String::from_utf8(bytes).ok());
        text.ok_or_else(|| "it is not text in Base64".to_owned())
    }
}

/// In the order in which they encode.
#[derive(Clone, Default)]
pub(super) struct Codecs(Arc<[Arc<dyn Codec>]>);

fn each_token(
    key: &str,
    change: impl Fn(&str) -> Result<String, String>,
) -> Result<String, String> {
    // The server says what is wrong with an empty one.
    let tokens = key.split('.').map(|token| {
        if token.is_empty() {
            Ok(String::new())
        } else {
            change(token)
        }
    });
    Ok(tokens.collect::<Result<Vec<_>, _>>()?.join("."))
}

fn unencodable(key: &str) -> impl FnOnce(String) -> Error {
    move |flaw| Error::bad_request(format!("cannot encode {}: {flaw}", quoted(key)))
}

fn undecodable(key: &str) -> impl FnOnce(String) -> Error {
    move |flaw| {
        Reason::Undecodable
            .because(format!("cannot decode {}: {flaw}", quoted(key)))
            .into()
    }
}

impl Codecs {
    pub fn and(&self, codec: impl Codec) -> Self {
        Self(
            self.0
                .iter()
                .cloned()
                .chain([Arc::new(codec) as _])
                .collect(),
        )
    }

    pub fn encode_key(&self, key: &str) -> Result<String> {
        let encode = |key: String, codec: &Arc<dyn Codec>| {
            each_token(&key, |token| codec.encode_token(token))
        };
        self.0
            .iter()
            .try_fold(key.to_owned(), encode)
            .map_err(unencodable(key))
    }

    pub fn decode_key(&self, key: &str) -> Result<String> {
        let decode = |key: String, codec: &Arc<dyn Codec>| {
            each_token(&key, |token| codec.decode_token(token))
        };
        self.0
            .iter()
            .try_rfold(key.to_owned(), decode)
            .map_err(undecodable(key))
    }

    pub fn encode_filter(&self, filter: &str) -> Result<String> {
        let encode = |token| {
            if matches!(token, "*" | ">") {
                Ok(token.to_owned())
            } else {
                self.encode_key(token)
            }
        };
        Ok(filter
            .split('.')
            .map(encode)
            .collect::<Result<Vec<_>>>()?
            .join("."))
    }

    pub fn encode_range(&self, range: KeyRange) -> Result<KeyRange> {
        if self.encode_key(&range.start)? != range.start
            || self.encode_key(&range.end)? != range.end
        {
            return Err(Error::bad_request(
                "encoded keys do not keep their order, so a range can only have a filter",
            ));
        }
        Ok(KeyRange {
            filter: self.encode_filter(&range.filter)?,
            ..range
        })
    }

    pub fn encode(&self, mut write: KeyWrite) -> Result<KeyWrite> {
        for codec in self.0.iter() {
            if matches!(write.action(), KeyAction::Unspecified | KeyAction::Put) {
                write.value = codec
                    .encode_value(&write.key, write.value)
                    .map_err(unencodable(&write.key))?;
            }
            write.key = each_token(&write.key, |token| codec.encode_token(token))
                .map_err(unencodable(&write.key))?;
        }
        Ok(write)
    }

    pub fn decode(&self, mut entry: KeyEntry) -> Result<KeyEntry> {
        for codec in self.0.iter().rev() {
            entry.key = each_token(&entry.key, |token| codec.decode_token(token))
                .map_err(undecodable(&entry.key))?;
            if entry.operation() == KeyOperation::Put {
                entry.value = codec
                    .decode_value(&entry.key, entry.value)
                    .map_err(undecodable(&entry.key))?;
            }
        }
        Ok(entry)
    }
}
