//! Codecs, which turn keys and values into what the server stores, and back.
//!
//! [`Bucket::with_codec`](super::Bucket::with_codec) adds a codec to a handle. [`Base64Keys`] and
//! [`Encryption`] are ready to use, and you can write your own [`Codec`]. Codecs run in the client
//! only: the servers see nothing but the encoded keys and values.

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

/// A reversible change to keys and values.
///
/// By default each method leaves its input as it is. An error is a message for people to read.
pub trait Codec: Send + Sync + 'static {
    /// Encodes one token of a key. Tokens are the parts between the dots, and each is encoded by
    /// itself so that wildcards still work. The result must be a valid key with no dot, and the
    /// same every time.
    fn encode_token(&self, token: &str) -> Result<String, String> {
        Ok(token.to_owned())
    }

    /// Reverses [`Self::encode_token`].
    fn decode_token(&self, token: &str) -> Result<String, String> {
        Ok(token.to_owned())
    }

    /// Encodes a value. `key` is its key before this codec has encoded it.
    fn encode_value(&self, _key: &str, value: Bytes) -> Result<Bytes, String> {
        Ok(value)
    }

    /// Reverses [`Self::encode_value`], and is given the same `key`.
    fn decode_value(&self, _key: &str, value: Bytes) -> Result<Bytes, String> {
        Ok(value)
    }
}

/// A codec that lets keys hold any text. It stores each part between dots in URL-safe Base64.
pub struct Base64Keys;

impl Codec for Base64Keys {
    fn encode_token(&self, token: &str) -> Result<String, String> {
        Ok(BASE64_URL_SAFE_NO_PAD.encode(token))
    }

    fn decode_token(&self, token: &str) -> Result<String, String> {
        let not_text = || "it is not text in Base64".to_owned();
        let bytes = BASE64_URL_SAFE_NO_PAD
            .decode(token)
            .map_err(|_| not_text())?;
        String::from_utf8(bytes).map_err(|_| not_text())
    }
}

/// The codecs of one handle. They encode in this order, and decode in the reverse.
#[derive(Clone, Default)]
pub(super) struct Codecs(Arc<[Arc<dyn Codec>]>);

/// Applies `convert` to each token of `key`, which are the parts between its dots.
fn map_tokens(
    key: &str,
    convert: impl Fn(&str) -> Result<String, String>,
) -> Result<String, String> {
    let mut tokens = Vec::new();
    for token in key.split('.') {
        if token.is_empty() {
            // An empty token stays empty, so that the check of the key says what is wrong.
            tokens.push(String::new());
        } else {
            tokens.push(convert(token)?);
        }
    }
    Ok(tokens.join("."))
}

/// The error for a key, or its value, that a codec has failed to encode.
fn unencodable(key: &str, problem: &str) -> Error {
    Error::bad_request(format!("cannot encode {}: {problem}", quoted(key)))
}

/// The error for a key, or its value, that a codec has failed to decode.
fn undecodable(key: &str, problem: &str) -> Error {
    let message = format!("cannot decode {}: {problem}", quoted(key));
    Reason::Undecodable.because(message).into()
}

impl Codecs {
    /// Returns these codecs followed by `codec`.
    pub fn and(&self, codec: impl Codec) -> Self {
        let codec: Arc<dyn Codec> = Arc::new(codec);
        Self(self.0.iter().cloned().chain([codec]).collect())
    }

    pub fn encode_key(&self, key: &str) -> Result<String> {
        let mut encoded = key.to_owned();
        for codec in self.0.iter() {
            encoded = map_tokens(&encoded, |token| codec.encode_token(token))
                .map_err(|problem| unencodable(key, &problem))?;
        }
        Ok(encoded)
    }

    pub fn decode_key(&self, key: &str) -> Result<String> {
        let mut decoded = key.to_owned();
        for codec in self.0.iter().rev() {
            decoded = map_tokens(&decoded, |token| codec.decode_token(token))
                .map_err(|problem| undecodable(key, &problem))?;
        }
        Ok(decoded)
    }

    /// Encodes the tokens of a filter, and leaves its wildcards as they are.
    pub fn encode_filter(&self, filter: &str) -> Result<String> {
        let mut tokens = Vec::new();
        for token in filter.split('.') {
            tokens.push(match token {
                "*" | ">" => token.to_owned(),
                _ => self.encode_key(token)?,
            });
        }
        Ok(tokens.join("."))
    }

    /// Encodes the filter of a range. Fails if the codecs would change its start or its end.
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

    /// Encodes the key of a write, and its value if it is a put.
    pub fn encode(&self, mut write: KeyWrite) -> Result<KeyWrite> {
        for codec in self.0.iter() {
            if matches!(write.action(), KeyAction::Unspecified | KeyAction::Put) {
                write.value = codec
                    .encode_value(&write.key, write.value)
                    .map_err(|problem| unencodable(&write.key, &problem))?;
            }
            write.key = map_tokens(&write.key, |token| codec.encode_token(token))
                .map_err(|problem| unencodable(&write.key, &problem))?;
        }
        Ok(write)
    }

    /// Decodes the key of an entry, and its value if it is a put.
    pub fn decode(&self, mut entry: KeyEntry) -> Result<KeyEntry> {
        for codec in self.0.iter().rev() {
            entry.key = map_tokens(&entry.key, |token| codec.decode_token(token))
                .map_err(|problem| undecodable(&entry.key, &problem))?;
            if entry.operation() == KeyOperation::Put {
                entry.value = codec
                    .decode_value(&entry.key, entry.value)
                    .map_err(|problem| undecodable(&entry.key, &problem))?;
            }
        }
        Ok(entry)
    }
}
