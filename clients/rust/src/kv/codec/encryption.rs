//! Authenticated encryption with AES-256-SIV (RFC 5297). `docs/guides/codecs.md` has the format.

use aes_siv::{KeyInit, siv::Aes256Siv};
use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use prost::bytes::Bytes;

use super::Codec;
use crate::{Error, Result};

const SECRET_BYTES: usize = 64;
const VERSION: u8 = 1;
const NONCE_BYTES: usize = 16;
const VALUE_LABEL: &str = "tally value 1";
const KEY_LABEL: &str = "tally key 1";

/// Keeps values, and if asked keys too, from whoever lacks the secret, the servers included. A value that is changed, or
/// moved to another key, is the error [`Undecodable`](crate::Reason::Undecodable).
#[derive(Clone)]
pub struct Encryption {
    secret: [u8; SECRET_BYTES],
    hides_keys: bool,
}

fn random<const N: usize>() -> Result<[u8; N], String> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map(|()| bytes)
        .map_err(|error| format!("the system gives no random bytes: {error}"))
}

impl Encryption {
    /// A random secret, for [`Self::new`].
    pub fn new_secret() -> Result<String> {
        random::<SECRET_BYTES>()
            .map(|secret| BASE64_STANDARD.encode(secret))
            .map_err(Error::bad_request)
    }

    /// `secret` is 64 random bytes in Base64.
    pub fn new(secret: &str) -> Result<Self> {
        let secret = BASE64_STANDARD
            .decode(String::from_iter(secret.split_whitespace()))
            .ok();
        let secret = secret.and_then(|bytes| bytes.try_into().ok());
        let secret = secret.ok_or_else(|| {
            Error::bad_request(format!("a secret is {SECRET_BYTES} bytes in Base64"))
        })?;
        Ok(Self {
            secret,
            hides_keys: false,
        })
    }

    /// Also encrypts each part of a key. Equal parts still look equal, so that keys can be found.
    #[must_use]
    pub fn with_keys(self) -> Self {
        Self {
            hides_keys: true,
            ..self
        }
    }

    fn seal(&self, associated: &[&str], plain: &[u8]) -> Result<Vec<u8>, String> {
        let sealed = Aes256Siv::new(&self.secret.into()).encrypt(associated, plain);
        Ok([&[VERSION][..], &sealed.map_err(|error| error.to_string())?].concat())
    }

    fn open(&self, associated: &[&str], stored: &[u8]) -> Result<Vec<u8>, String> {
        let sealed = stored
            .strip_prefix(&[VERSION])
            .ok_or("it is not encrypted, or in a later format")?;
        let plain = Aes256Siv::new(&self.secret.into()).decrypt(associated, sealed);
        plain.map_err(|_| "the secret is another, or it has been tampered with".to_owned())
    }

    fn seal_value(
        &self,
        key: &str,
        nonce: [u8; NONCE_BYTES],
        value: &[u8],
    ) -> Result<Vec<u8>, String> {
        self.seal(&[VALUE_LABEL, key], &[&nonce, value].concat())
    }
}

impl Codec for Encryption {
    fn encode_token(&self, token: &str) -> Result<String, String> {
        if !self.hides_keys {
            return Ok(token.to_owned());
        }
        Ok(BASE64_URL_SAFE_NO_PAD.encode(self.seal(&[KEY_LABEL], token.as_bytes())?))
    }

    fn decode_token(&self, token: &str) -> Result<String, String> {
        if !self.hides_keys {
            return Ok(token.to_owned());
        }
        let stored = BASE64_URL_SAFE_NO_PAD.decode(token).unwrap_or_default();
        String::from_utf8(self.open(&[KEY_LABEL], &stored)?)
            .map_err(|_| "it is not text".to_owned())
    }

    fn encode_value(&self, key: &str, value: Bytes) -> Result<Bytes, String> {
        self.seal_value(key, random()?, &value).map(Bytes::from)
    }

    fn decode_value(&self, key: &str, value: Bytes) -> Result<Bytes, String> {
        let plain = Bytes::from(self.open(&[VALUE_LABEL, key], &value)?);
        (plain.len() >= NONCE_BYTES)
            .then(|| plain.slice(NONCE_BYTES..))
            .ok_or_else(|| "it has no nonce".to_owned())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::kv::codec::Codecs;

    #[test]
    fn the_vectors_hold_both_ways_and_any_change_is_noticed() {
        let file: Value =
            serde_json::from_str(include_str!("../../../vectors/encryption.json")).unwrap();
        let codec = Encryption::new(file["secret"].as_str().unwrap())
            .unwrap()
            .with_keys();
        let stranger = Encryption::new(&Encryption::new_secret().unwrap()).unwrap();
        assert!(file["vectors"].as_array().unwrap().len() >= 4);
        for vector in file["vectors"].as_array().unwrap() {
            let bytes = |name: &str| {
                BASE64_STANDARD
                    .decode(vector[name].as_str().unwrap())
                    .unwrap()
            };
            let (key, value, stored) = (
                vector["key"].as_str().unwrap(),
                bytes("value"),
                bytes("stored_value"),
            );
            let stored_key = Codecs::default()
                .and(codec.clone())
                .encode_key(key)
                .unwrap();
            assert_eq!(stored_key, vector["stored_key"]);
            assert_eq!(
                Codecs::default()
                    .and(codec.clone())
                    .decode_key(&stored_key)
                    .unwrap(),
                key
            );
            assert_eq!(
                codec
                    .seal_value(key, bytes("nonce").try_into().unwrap(), &value)
                    .unwrap(),
                stored
            );
            assert_eq!(
                codec.decode_value(key, stored.clone().into()).unwrap(),
                value
            );
            assert_ne!(
                codec.encode_value(key, value.clone().into()),
                codec.encode_value(key, value.into())
            );

            assert!(codec.decode_value("other", stored.clone().into()).is_err());
            assert!(stranger.decode_value(key, stored.clone().into()).is_err());
            for place in 0..stored.len() {
                let mut changed = stored.clone();
                changed[place] ^= 1;
                assert!(codec.decode_value(key, changed.into()).is_err());
                assert!(
                    codec
                        .decode_value(key, stored[..place].to_vec().into())
                        .is_err()
                );
            }
        }
    }
}
