//! The commands that store and remove tokens.

use prost::Message;
use tallystream_proto::{
    peer::TokenRecord,
    v1::{Error, Reason},
};

use super::Planner;
use crate::cluster::metadata::{
    records::token_name,
    tables::{TOKEN, named_key},
};

/// The most tokens that a cluster has.
const TOKENS_MAX: usize = 1024;

impl Planner {
    /// Stores a token under a name that no other has.
    pub fn put_token(&mut self, token: &TokenRecord) -> Result<(), Error> {
        let name = token_name(token);
        if self.records.tokens.contains_key(&name) {
            let message = format!("there is a token named {name} already");
            return Err(Reason::TokenExists.because(message));
        }
        if self.records.tokens.len() >= TOKENS_MAX {
            let message = format!("a cluster has at most {TOKENS_MAX} tokens");
            return Err(Reason::BadRequest.because(message));
        }

        let row = token.encode_to_vec().into();
        self.changes.set(named_key(TOKEN, &name), Some(row));
        self.records.tokens.insert(name, token.clone());
        Ok(())
    }

    /// Removes a token. The error does not repeat `name`, which may be a secret that was given by
    /// mistake.
    pub fn remove_token(&mut self, name: &str) -> Result<(), Error> {
        if self.records.tokens.remove(name).is_none() {
            return Err(Reason::TokenNotFound.because("there is no token of that name"));
        }
        self.changes.set(named_key(TOKEN, name), None);
        Ok(())
    }
}
