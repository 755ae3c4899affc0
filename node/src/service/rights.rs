//! Who is calling, and what they may do.
//!
//! A token has grants, and each grant gives a right on the streams whose names fit a pattern. A
//! right includes the lower ones: `admin` includes `write`, and `write` includes `read`. What
//! concerns the cluster as a whole takes a grant with the pattern `*`.

use std::sync::Arc;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use ring::{
    digest::{SHA256, digest},
    rand::{SecureRandom, SystemRandom},
};
use tallystream_core::stream::{bounds::NAME_BYTES_MAX, names};
use tallystream_proto::{
    quoted,
    v1::{Error, Grant, Reason, Right, TokenInfo},
};

use crate::cluster::routing::token::Token;

/// The most grants that a token can have.
const GRANTS_MAX: usize = 64;
/// The pattern that also stands for the cluster as a whole.
const EVERYTHING: &str = "*";

/// The hash by which a token is known. A secret is long and random, so a fast hash is enough.
pub fn hash(secret: &str) -> Vec<u8> {
    digest(&SHA256, secret.as_bytes()).as_ref().to_vec()
}

pub fn new_secret() -> Result<String, Error> {
    let mut random = [0; 32];
    SystemRandom::new()
        .fill(&mut random)
        .map_err(|_| Reason::Unavailable.because("the system gives no randomness"))?;
    Ok(format!("tally_{}", BASE64_URL_SAFE_NO_PAD.encode(random)))
}

/// Checks that the grants of a new token are well formed.
pub fn check_grants(grants: &[Grant]) -> Result<(), Error> {
    if !(1..=GRANTS_MAX).contains(&grants.len()) {
        let message = format!("a token has from 1 to {GRANTS_MAX} grants");
        return Err(Reason::BadRequest.because(message));
    }

    for grant in grants {
        if grant.right() == Right::Unspecified {
            return Err(Reason::BadRequest.because("a grant needs the right read, write or admin"));
        }
        if !is_pattern(&grant.streams) {
            let pattern = quoted(&grant.streams);
            let message =
                format!("{pattern} is no pattern of stream names, such as ORDERS or KV_*");
            return Err(Reason::BadRequest.because(message));
        }
    }
    Ok(())
}

/// Whether `text` is a name, except that it may have `*`, and the `/` of `LINK/STREAM`.
fn is_pattern(text: &str) -> bool {
    text.len() <= NAME_BYTES_MAX && names::check_name("", &text.replace(['*', '/'], "x")).is_ok()
}

/// Whether `name` fits `pattern`, in which `*` stands for any run of characters.
fn fits(pattern: &str, name: &str) -> bool {
    let Some((start, after_first_star)) = pattern.split_once('*') else {
        return pattern == name;
    };
    let (middle, end) = after_first_star
        .rsplit_once('*')
        .unwrap_or(("", after_first_star));
    let Some(mut rest) = name
        .strip_prefix(start)
        .and_then(|rest| rest.strip_suffix(end))
    else {
        return false;
    };

    // The parts between the stars have to come in their order.
    for part in middle.split('*') {
        match rest.split_once(part) {
            Some((_, after_part)) => rest = after_part,
            None => return false,
        }
    }
    true
}

/// Who may see a post to plain subscriptions.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Audience<'a> {
    #[default]
    Anyone,
    /// Those who hold the token with this id. An answer is only for the token that asked.
    Token(u64),
    /// Those who may read the stream of this name.
    Readers(&'a str),
}

/// On whose behalf a call is made.
#[derive(Clone)]
pub enum Caller {
    /// The node itself, or anybody on a node that asks for no tokens.
    Trusted,
    /// Somebody who has shown this token's secret.
    Holder(Arc<Token>),
}

impl Caller {
    /// The holder of the token that a node is started with, whose secret has this `hash`.
    pub fn admin(hash: &[u8]) -> Self {
        let info = TokenInfo {
            name: "admin".into(),
            grants: vec![Right::Admin.on(EVERYTHING)],
            created_unix_nanos: 0,
        };
        Self::Holder(Token::new(info, hash))
    }

    /// Whether the caller has shown a token, as every client must on a node that asks for one.
    pub fn has_token(&self) -> bool {
        matches!(self, Self::Holder(_))
    }

    /// Fails once the caller's token is revoked.
    pub fn check_not_revoked(&self) -> Result<(), Error> {
        if let Self::Holder(token) = self
            && token.is_revoked()
        {
            let message = format!("the token {} has been revoked", token.info.name);
            return Err(Reason::Unauthenticated.because(message));
        }
        Ok(())
    }

    /// Returns when the caller's token is revoked, and never if it has none.
    pub async fn revoked(&self) {
        match self {
            Self::Trusted => std::future::pending().await,
            Self::Holder(token) => token.until_revoked().await,
        }
    }

    /// Whether the caller has `right` through a grant whose pattern `applies` accepts.
    fn has(&self, right: Right, applies: impl Fn(&str) -> bool) -> bool {
        let Self::Holder(token) = self else {
            return true;
        };
        if token.is_revoked() {
            return false;
        }
        let mut grants = token.info.grants.iter();
        grants.any(|grant| grant.right() >= right && applies(&grant.streams))
    }

    /// Whether the caller has `right` on the stream of this name.
    pub fn may(&self, right: Right, stream: &str) -> bool {
        self.has(right, |pattern| fits(pattern, stream))
    }

    /// As [`Self::may`], but a no is an error, and is counted as a denial.
    pub fn check(&self, right: Right, stream: &str) -> Result<(), Error> {
        if self.may(right, stream) {
            Ok(())
        } else {
            self.deny(right, &format!("stream {}", quoted(stream)))
        }
    }

    /// Whether the caller has `right` for what concerns all streams, or the cluster.
    pub fn may_everywhere(&self, right: Right) -> bool {
        self.has(right, |pattern| pattern == EVERYTHING)
    }

    /// As [`Self::may_everywhere`], but a no is an error, and is counted as a denial.
    pub fn check_everywhere(&self, right: Right) -> Result<(), Error> {
        if self.may_everywhere(right) {
            Ok(())
        } else {
            self.deny(right, "all streams (*)")
        }
    }

    /// Counts a denial, and fails with the reason for it.
    fn deny(&self, right: Right, what: &str) -> Result<(), Error> {
        crate::metrics::DENIALS.inc();
        self.check_not_revoked()?;

        let name = match self {
            Self::Holder(token) => token.info.name.as_str(),
            Self::Trusted => "",
        };
        let right = right.name();
        let message = format!("the token {name} lacks the right {right} on {what}");
        Err(Reason::PermissionDenied.because(message))
    }

    /// What another node needs to tell which posts this caller may see: the id of its token, and
    /// the patterns of its grants. The id is 0 for a trusted caller.
    pub fn read_rights(&self) -> (u64, Vec<String>) {
        let Self::Holder(token) = self else {
            return (0, Vec::new());
        };
        let patterns = token.info.grants.iter().map(|grant| grant.streams.clone());
        (token.id, patterns.collect())
    }

    /// The reverse of [`Self::read_rights`].
    pub fn with_read_rights(id: u64, patterns: Vec<String>) -> Self {
        if id == 0 {
            return Self::Trusted;
        }
        let grants = patterns.into_iter().map(|streams| Right::Read.on(streams));
        let info = TokenInfo {
            grants: grants.collect(),
            ..TokenInfo::default()
        };
        Self::Holder(Token::with_id(info, id))
    }

    /// Who may see an answer to this caller.
    pub fn audience(&self) -> Audience<'static> {
        if let Self::Holder(token) = self {
            Audience::Token(token.id)
        } else {
            Audience::Anyone
        }
    }

    /// Whether the caller may see a post for `audience`.
    pub fn is_in(&self, audience: Audience<'_>) -> bool {
        match (self, audience) {
            (Self::Trusted, _) => true,
            (_, Audience::Readers(stream)) => self.may(Right::Read, stream),
            (Self::Holder(token), Audience::Token(id)) if token.id != id => false,
            (Self::Holder(token), _) => !token.is_revoked(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns() {
        for (pattern, name, expected) in [
            ("A", "A", true),
            ("A", "AB", false),
            ("*", "A", true),
            ("KV_*", "KV_", true),
            ("KV_*", "XKV_A", false),
            ("*_EU", "A_EU", true),
            ("A*A", "A", false),
            ("A*B*C*D", "AxCxBxCxD", true),
            ("A*B*C*D", "AxCxBxD", false),
            ("eu/*", "HITS", false),
        ] {
            assert_eq!(fits(pattern, name), expected, "{pattern} {name}");
        }
    }

    #[test]
    fn a_right_includes_the_lower_ones_until_it_is_revoked() {
        let info = TokenInfo {
            grants: vec![Right::Write.on("A*")],
            ..TokenInfo::default()
        };
        let token = Token::new(info, b"");
        let caller = Caller::Holder(Arc::clone(&token));

        assert!(caller.may(Right::Read, "AB"));
        assert!(caller.may(Right::Write, "AB"));
        assert!(!caller.may(Right::Admin, "AB"));
        let denial = caller.check_everywhere(Right::Read).unwrap_err();
        assert_eq!(denial.reason(), Reason::PermissionDenied);

        token.revoke();
        let denial = caller.check(Right::Read, "AB").unwrap_err();
        assert_eq!(denial.reason(), Reason::Unauthenticated);
        assert!(!caller.is_in(Audience::Anyone));
    }
}
