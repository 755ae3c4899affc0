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

const TOKENS_MAX: usize = 1024;

impl Planner {
    pub fn put_token(&mut self, token: &TokenRecord) -> Result<(), Error> {
        let name = token_name(token);
        if self.records.tokens.contains_key(&name) {
            return Err(
                Reason::TokenExists.because(format!("there is a token named {name} already"))
            );
        }
        if self.records.tokens.len() >= TOKENS_MAX {
            return Err(
                Reason::BadRequest.because(format!("a cluster has at most {TOKENS_MAX} tokens"))
            );
        }
        self.changes
            .set(named_key(TOKEN, &name), Some(token.encode_to_vec().into()));
        self.records.tokens.insert(name, token.clone());
        Ok(())
    }

    /// The error does not repeat `name`, which may be a secret that was given by mistake.
    pub fn remove_token(&mut self, name: &str) -> Result<(), Error> {
        self.records
            .tokens
            .remove(name)
            .ok_or_else(|| Reason::TokenNotFound.because("there is no token of that name"))?;
        self.changes.set(named_key(TOKEN, name), None);
        Ok(())
    }
}
