//! Decimal integers of any size. Those that fit in a machine word never reach the heap.

use std::{
    cmp::Ordering,
    collections::BTreeMap,
    fmt,
    ops::{Add, Sub},
};

use num_bigint::BigInt;
use smallvec::SmallVec;
use tallystream_proto::v1::{Error, Reason};

use super::{Damage, bounds::DIGITS_MAX, names::quoted};

#[derive(Debug, Clone)]
pub enum Number {
    Small(i64),
    Big(BigInt),
}

impl Number {
    pub const ZERO: Self = Self::Small(0);

    /// Accepts an optional sign and ASCII digits, and nothing else: the parsers underneath are more lenient.
    pub fn increment(text: &str) -> Result<Self, Error> {
        let invalid =
            |flaw: &str| Reason::IncrementInvalid.because(format!("invalid increment {}: {flaw}", quoted(text)));
        let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
        if digits.len() > DIGITS_MAX {
            return Err(invalid(&format!("it has more than {DIGITS_MAX} digits")));
        }
        let number = digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| Self::of_any_length(text));
        number.flatten().ok_or_else(|| invalid("it must be decimal digits, with at most a sign before them"))
    }

    /// Reads a value from another cluster, which as a sum of portions may be a little longer than an increment.
    pub fn foreign(text: &str) -> Option<Self> {
        let digits = text.strip_prefix('-').unwrap_or(text);
        (digits.len() <= DIGITS_MAX + 20 && digits.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| Self::of_any_length(text))?
    }

    /// Its text, unless that is too long for a counter's value.
    pub fn bounded_text(&self) -> Result<String, Error> {
        Some(self.text()).filter(|text| text.trim_start_matches('-').len() <= DIGITS_MAX).ok_or_else(|| {
            Reason::IncrementInvalid.because(format!("the counter's value would have more than {DIGITS_MAX} digits"))
        })
    }

    /// Reads a number that a node wrote, which as a sum may be a little longer than an increment.
    pub fn of_any_length(text: &str) -> Option<Self> {
        text.parse().map(Self::Small).ok().or_else(|| text.parse().map(Self::Big).ok())
    }

    /// Reads a stored value. A subject with none counts as zero.
    pub fn stored(text: &str) -> Result<Self, Damage> {
        if text.is_empty() {
            return Ok(Self::ZERO);
        }
        Self::of_any_length(text).ok_or_else(|| Damage::new("a counter's value is not a number"))
    }

    pub fn compare(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Small(a), Self::Small(b)) => a.cmp(b),
            _ => BigInt::from(self.clone()).cmp(&other.clone().into()),
        }
    }

    pub fn negated(self) -> Self {
        match self {
            Self::Small(number) if number != i64::MIN => Self::Small(-number),
            other => Self::Big(-BigInt::from(other)),
        }
    }

    /// The digits, after a minus sign if it is negative.
    pub fn text(&self) -> String {
        match self {
            Self::Small(number) => itoa::Buffer::new().format(*number).to_owned(),
            Self::Big(number) => number.to_string(),
        }
    }
}

impl From<Number> for BigInt {
    fn from(number: Number) -> Self {
        match number {
            Number::Small(number) => number.into(),
            Number::Big(number) => number,
        }
    }
}

impl Add for Number {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        if let (Self::Small(a), Self::Small(b)) = (&self, &other)
            && let Some(sum) = a.checked_add(*b)
        {
            return Self::Small(sum);
        }
        Self::Big(BigInt::from(self) + BigInt::from(other))
    }
}

impl Sub for Number {
    type Output = Self;

    #[expect(clippy::suspicious_arithmetic_impl, reason = "it adds the negation")]
    fn sub(self, other: Self) -> Self {
        self + other.negated()
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Small(number) => number.fmt(f),
            Self::Big(number) => number.fmt(f),
        }
    }
}

/// The body of the message that holds `val`.
pub fn body_of(val: &str) -> SmallVec<[u8; 64]> {
    let mut body = SmallVec::from_slice(br#"{"val":""#);
    body.extend_from_slice(val.as_bytes());
    body.extend_from_slice(br#""}"#);
    body
}

/// The value in a body that [`body_of`] wrote.
pub fn value_in(body: &[u8]) -> Option<&str> {
    str::from_utf8(body.strip_prefix(br#"{"val":""#)?.strip_suffix(br#""}"#)?).ok()
}

/// Adds `amount` to the sum under `name`.
pub fn add_to(sums: &mut BTreeMap<String, Number>, name: &str, amount: Number) {
    let sum = sums.entry(name.to_owned()).or_insert(Number::ZERO);
    *sum = std::mem::replace(sum, Number::ZERO) + amount;
}
