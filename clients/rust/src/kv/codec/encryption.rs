//! Authenticated encryption with AES-256-SIV (RFC 5297). `docs/guides/codecs.md` has the format.

use aes_siv::{KeyInit, siv::Aes256Siv};
use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use prost::bytes::Bytes;

use super::Codec;
use crate::{Error, Result};

/// The length of an AES-256-SIV key.
const SECRET_BYTES: usize = 64;
/// The first byte of everything that is stored, which names the format.
const VERSION: u8 = 1;
/// This many random bytes go before a value, so that equal values do not look equal.
const NONCE_BYTES: usize = 16;
/// The associated data of a value, together with its key.
const VALUE_LABEL: &str = "tally value 1";
/// The associated data of a key's token.
const KEY_LABEL: &str = "tally key 1";

/// A codec that hides values from whoever lacks the secret, the servers included. With
/// [`Self::with_keys`] it hides keys too.
///
/// Reading a value that has been tampered with, or moved to another key, fails with
/// [`Undecodable`](crate::Reason::Undecodable).
#[derive(Clone)]
pub struct Encryption {
    secret: [u8; SECRET_BYTES],
    hides_keys: bool,
}

/// Returns bytes from the operating system's random source.
fn random<const N: usize>() -> Result<[u8; N], String> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| format!("the system gives no random bytes: {error}"))?;
    Ok(bytes)
}

impl Encryption {
    /// Generates a random secret for [`Self::new`].
    pub fn new_secret() -> Result<String> {
        let secret = random::<SECRET_BYTES>().map_err(Error::bad_request)?;
        Ok(BASE64_STANDARD.encode(secret))
    }

    /// Creates a codec that encrypts values. `secret` is 64 random bytes in Base64, and whitespace
    /// in it is ignored.
    pub fn new(secret: &str) -> Result<Self> {
        let invalid = || Error::bad_request(format!("a secret is {SECRET_BYTES} bytes in Base64"));
        let base64: String = secret.split_whitespace().collect();
        let bytes = BASE64_STANDARD.decode(base64).map_err(|_| invalid())?;
        let secret = bytes.try_into().map_err(|_| invalid())?;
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

    /// Encrypts `plain`, binds it to the `associated` data, and puts the version in front.
    fn seal(&self, associated: &[&str], plain: &[u8]) -> Result<Vec<u8>, String> {
        let sealed = Aes256Siv::new(&self.secret.into())
            .encrypt(associated, plain)
            .map_err(|error| error.to_string())?;
        Ok([&[VERSION][..], &sealed].concat())
    }

    /// Reverses [`Self::seal`]. Fails unless the secret and the `associated` data are the same.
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
        let sealed = self.seal(&[KEY_LABEL], token.as_bytes())?;
        Ok(BASE64_URL_SAFE_NO_PAD.encode(sealed))
    }

    fn decode_token(&self, token: &str) -> Result<String, String> {
        if !self.hides_keys {
            return Ok(token.to_owned());
        }
        // A token that is not Base64 becomes empty, which `open` reports as not encrypted.
        let stored = BASE64_URL_SAFE_NO_PAD.decode(token).unwrap_or_default();
        let plain = self.open(&[KEY_LABEL], &stored)?;
        String::from_utf8(plain).map_err(|_| "it is not text".to_owned())
    }

    fn encode_value(&self, key: &str, value: Bytes) -> Result<Bytes, String> {
        let nonce = random()?;
        self.seal_value(key, nonce, &value).map(Bytes::from)
    }

    fn decode_value(&self, key: &str, value: Bytes) -> Result<Bytes, String> {
        let plain = Bytes::from(self.open(&[VALUE_LABEL, key], &value)?);
        if plain.len() < NONCE_BYTES {
            return Err("it has no nonce".to_owned());
        }
        Ok(plain.slice(NONCE_BYTES..))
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
            let key = vector["key"].as_str().unwrap();
            let value = bytes("value");
            let stored = bytes("stored_value");

            let codecs = Codecs::default().and(codec.clone());
            let stored_key = codecs.encode_key(key).unwrap();
            assert_eq!(stored_key, vector["stored_key"]);
            assert_eq!(codecs.decode_key(&stored_key).unwrap(), key);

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
            for index in 0..stored.len() {
                let mut changed = stored.clone();
                changed[index] ^= 1;
                assert!(codec.decode_value(key, changed.into()).is_err());
                assert!(
                    codec
                        .decode_value(key, stored[..index].to_vec().into())
                        .is_err()
                );
            }
        }
    }
}
