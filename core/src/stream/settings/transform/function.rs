//! The functions that a transform's `dest` can have in the place of a token.
//!
//! They give the same results as nats-server's. The one difference is that lengths count
//! characters, where nats-server counts bytes and can cut a character in two.

use std::borrow::Cow;

use crate::stream::names::quoted;

/// The start and the multiplier of the 32-bit FNV-1a hash, by which nats-server picks a partition.
const FNV_OFFSET: u32 = 0x811c_9dc5;
const FNV_PRIME: u32 = 0x0100_0193;

/// One of the `*` in a transform's `src`, counted from 1.
pub type Wildcard = usize;

/// A function with its arguments.
pub enum Function<'a> {
    /// The token as it is.
    Token(Wildcard),
    /// A number below `count`, from the hash of some tokens. With none, it is the whole subject's.
    Partition { count: u32, keys: Vec<Wildcard> },
    /// Any number below this one.
    Random(u32),
    /// The pieces of the token between the occurrences of a text.
    Split(Wildcard, &'a str),
    /// The token, cut by a length.
    Cut(Cut, Wildcard, usize),
}

/// The ways to cut a token by a length. A token that is no longer than that stays whole.
#[derive(Clone, Copy)]
pub enum Cut {
    /// Keeps only the start.
    Left,
    /// Keeps only the end.
    Right,
    /// Makes two tokens, of which the first has the length.
    SplitFromLeft,
    /// Makes two tokens, of which the second has the length.
    SplitFromRight,
    /// Makes tokens of the length. The last may be shorter.
    SliceFromLeft,
    /// Makes tokens of the length. The first may be shorter.
    SliceFromRight,
}

/// What a function works on.
pub struct Input<'a> {
    pub subject: &'a str,
    /// What each `*` of the transform's `src` stands for.
    pub tokens: &'a [&'a str],
    /// A number that looks random.
    pub draw: u64,
}

impl<'a> Function<'a> {
    /// Reads one token of a `dest`. Returns `None` if it is plain text.
    pub fn parse(token: &'a str) -> Result<Option<Self>, String> {
        if let Some(Ok(wildcard)) = token.strip_prefix('$').map(str::parse) {
            return Ok(Some(Self::Token(wildcard)));
        }
        if !token.contains("{{") {
            return Ok(None);
        }
        let function = Self::parse_call(token).ok_or_else(|| {
            format!(
                "{} is none of the functions wildcard(N), partition(COUNT,N...), random(COUNT), \
                 split(N,TEXT), or left, right, splitFromLeft, splitFromRight, sliceFromLeft and \
                 sliceFromRight with (N,LENGTH)",
                quoted(token)
            )
        })?;
        Ok(Some(function))
    }

    fn parse_call(token: &'a str) -> Option<Self> {
        let call = token.strip_prefix("{{")?.strip_suffix(")}}")?;
        let (name, arguments) = call.split_once('(')?;
        let arguments = Vec::from_iter(arguments.split(','));

        Some(match (name.to_ascii_lowercase().as_str(), &arguments[..]) {
            ("wildcard", [wildcard]) => Self::Token(wildcard.parse().ok()?),
            ("partition", [count, keys @ ..]) => {
                let keys: Result<_, _> = keys.iter().map(|key| key.parse()).collect();
                Self::Partition {
                    count: count.parse().ok()?,
                    keys: keys.ok()?,
                }
            }
            ("random", [count]) => Self::Random(count.parse().ok()?),
            ("split", [wildcard, separator]) => Self::Split(wildcard.parse().ok()?, separator),
            (name, [wildcard, length]) => Self::Cut(
                Cut::named(name)?,
                wildcard.parse().ok()?,
                length.parse().ok()?,
            ),
            _ => return None,
        })
    }

    /// The wildcards whose tokens it reads.
    pub fn wildcards(&self) -> &[Wildcard] {
        match self {
            Self::Token(wildcard) | Self::Split(wildcard, _) | Self::Cut(_, wildcard, _) => {
                std::slice::from_ref(wildcard)
            }
            Self::Partition { keys, .. } => keys,
            Self::Random(_) => &[],
        }
    }

    /// Whether its result can be several tokens.
    pub fn may_split(&self) -> bool {
        match self {
            Self::Token(_) | Self::Partition { .. } | Self::Random(_) => false,
            Self::Split(..) => true,
            Self::Cut(cut, ..) => !matches!(cut, Cut::Left | Cut::Right),
        }
    }

    /// The text that takes its place, or `None` if `input` lacks a token that it reads.
    pub fn apply<'i>(&self, input: &Input<'i>) -> Option<Cow<'i, str>> {
        let token = |wildcard: &Wildcard| input.tokens.get(wildcard.checked_sub(1)?).copied();
        // A count of 0 has the one result 0, as a count of 1 does.
        let below = |count: &u32, number: u64| (number % u64::from(*count).max(1)).to_string();

        Some(match self {
            Self::Token(wildcard) => token(wildcard)?.into(),
            Self::Partition { count, keys } if keys.is_empty() => {
                below(count, fnv(input.subject).into()).into()
            }
            Self::Partition { count, keys } => {
                let key: Option<String> = keys.iter().map(token).collect();
                below(count, fnv(&key?).into()).into()
            }
            Self::Random(count) => below(count, input.draw).into(),
            Self::Split(wildcard, separator) => {
                let pieces = token(wildcard)?.split(separator);
                let pieces = Vec::from_iter(pieces.filter(|piece| !piece.is_empty()));
                pieces.join(".").into()
            }
            Self::Cut(cut, wildcard, length) => cut.apply(token(wildcard)?, *length).into(),
        })
    }
}

impl Cut {
    fn named(lowercase_name: &str) -> Option<Self> {
        Some(match lowercase_name {
            "left" => Self::Left,
            "right" => Self::Right,
            "splitfromleft" => Self::SplitFromLeft,
            "splitfromright" => Self::SplitFromRight,
            "slicefromleft" => Self::SliceFromLeft,
            "slicefromright" => Self::SliceFromRight,
            _ => return None,
        })
    }

    fn apply(self, token: &str, length: usize) -> String {
        let chars = Vec::from_iter(token.chars());
        if length == 0 || length >= chars.len() {
            return token.to_owned();
        }
        let rest = chars.len() - length;
        let pieces = match self {
            Self::Left => vec![&chars[..length]],
            Self::Right => vec![&chars[rest..]],
            Self::SplitFromLeft => vec![&chars[..length], &chars[length..]],
            Self::SplitFromRight => vec![&chars[..rest], &chars[rest..]],
            Self::SliceFromLeft => chars.chunks(length).collect(),
            Self::SliceFromRight => chars.rchunks(length).rev().collect(),
        };
        Vec::from_iter(pieces.into_iter().map(String::from_iter)).join(".")
    }
}

fn fnv(text: &str) -> u32 {
    text.bytes().fold(FNV_OFFSET, |hash, byte| {
        (hash ^ u32::from(byte)).wrapping_mul(FNV_PRIME)
    })
}
