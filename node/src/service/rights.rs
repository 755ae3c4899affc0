//! Who is calling, and what they may do.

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

const GRANTS_MAX: usize = 64;
/// The pattern that also stands for the cluster as a whole.
const EVERYTHING: &str = "*";

/// A secret is long and random, so a fast hash is enough.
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

pub fn check_grants(grants: &[Grant]) -> Result<(), Error> {
    if !(1..=GRANTS_MAX).contains(&grants.len()) {
        return Err(
            Reason::BadRequest.because(format!("a token has from 1 to {GRANTS_MAX} grants"))
        );
    }
    for Grant { right, streams } in grants {
        if Right::try_from(*right).unwrap_or_default() == Right::Unspecified {
            return Err(Reason::BadRequest.because("a grant needs the right read, write or admin"));
        }
        if streams.len() > NAME_BYTES_MAX
            || names::check_name("", &streams.replace(['*', '/'], "x")).is_err()
        {
            let message = format!(
                "{} is no pattern of stream names, such as ORDERS or KV_*",
                quoted(streams)
            );
            return Err(Reason::BadRequest.because(message));
        }
    }
    Ok(())
}

fn fits(pattern: &str, name: &str) -> bool {
    let Some((start, (middle, end))) = pattern
        .split_once('*')
        .map(|(start, rest)| (start, rest.rsplit_once('*').unwrap_or(("", rest))))
    else {
        return pattern == name;
    };
    let rest = name
        .strip_prefix(start)
        .and_then(|rest| rest.strip_suffix(end));
    rest.and_then(|rest| {
        middle
            .split('*')
            .try_fold(rest, |rest, part| Some(rest.split_once(part)?.1))
    })
    .is_some()
}

/// Who may see a post to plain subscriptions.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Audience<'a> {
    #[default]
    Anyone,
    /// An answer is for those who hold the token that asked.
    Token(u64),
    Readers(&'a str),
}

#[derive(Clone)]
pub enum Caller {
    /// The node itself, or anybody on a node that asks for no tokens.
    Trusted,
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
    /// Fails once its token is revoked.
    pub fn check_current(&self) -> Result<(), Error> {
        match self {
            Self::Holder(token) if token.is_revoked() => Err(Reason::Unauthenticated
                .because(format!("the token {} has been revoked", token.info.name))),
            _ => Ok(()),
        }
    }

    pub async fn revoked(&self) {
        match self {
            Self::Trusted => std::future::pending().await,
            Self::Holder(token) => token.until_revoked().await,
        }
    }

    fn has(&self, right: Right, is_meant: impl Fn(&str) -> bool) -> bool {
        let Self::Holder(token) = self else {
            return true;
        };
        !token.is_revoked()
            && token
                .info
                .grants
                .iter()
                .any(|grant| grant.right() >= right && is_meant(&grant.streams))
    }

    pub fn may(&self, right: Right, stream: &str) -> bool {
        self.has(right, |pattern| fits(pattern, stream))
    }

    pub fn check(&self, right: Right, stream: &str) -> Result<(), Error> {
        if self.may(right, stream) {
            Ok(())
        } else {
            self.deny(right, &format!("stream {}", quoted(stream)))
        }
    }

    /// For what concerns all streams, or the cluster.
    pub fn check_everywhere(&self, right: Right) -> Result<(), Error> {
        if self.has(right, |pattern| pattern == EVERYTHING) {
            Ok(())
        } else {
            self.deny(right, "all streams (*)")
        }
    }

    fn deny(&self, right: Right, what: &str) -> Result<(), Error> {
        crate::metrics::DENIALS.inc();
        self.check_current()?;
        let name = if let Self::Holder(token) = self {
            token.info.name.as_str()
        } else {
            ""
        };
        Err(Reason::PermissionDenied.because(format!(
            "the token {name} lacks the right {} on {what}",
            right.name()
        )))
    }

    /// What another node needs to tell which posts this caller may see: 0, or its token's id and
    /// patterns.
    pub fn readable(&self) -> (u64, Vec<String>) {
        let Self::Holder(token) = self else {
            return (0, Vec::new());
        };
        (
            token.id,
            token
                .info
                .grants
                .iter()
                .map(|grant| grant.streams.clone())
                .collect(),
        )
    }

    /// The reverse of [`Self::readable`].
    pub fn reader(id: u64, patterns: Vec<String>) -> Self {
        let info = TokenInfo {
            grants: patterns
                .into_iter()
                .map(|streams| Right::Read.on(streams))
                .collect(),
            ..TokenInfo::default()
        };
        if id == 0 {
            Self::Trusted
        } else {
            Self::Holder(Token::with_id(info, id))
        }
    }

    /// Who may see an answer to this caller.
    pub fn audience(&self) -> Audience<'static> {
        if let Self::Holder(token) = self {
            Audience::Token(token.id)
        } else {
            Audience::Anyone
        }
    }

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
        let token = Token::new(
            TokenInfo {
                grants: vec![Right::Write.on("A*")],
                ..TokenInfo::default()
            },
            b"",
        );
        let caller = Caller::Holder(Arc::clone(&token));
        assert_eq!(
            [Right::Read, Right::Write, Right::Admin].map(|right| caller.may(right, "AB")),
            [true, true, false]
        );
        assert_eq!(
            caller.check_everywhere(Right::Read).unwrap_err().reason(),
            Reason::PermissionDenied
        );
        token.revoke();
        assert_eq!(
            caller.check(Right::Read, "AB").unwrap_err().reason(),
            Reason::Unauthenticated
        );
        assert!(!caller.is_in(Audience::Anyone));
    }
}
