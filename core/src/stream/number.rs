//! Decimal integers of any size. One that fits in a machine word never reaches the heap.

use std::{
    cmp::Ordering,
    collections::BTreeMap,
    fmt,
    ops::{Add, AddAssign, Neg, Sub},
};

use num_bigint::BigInt;
use smallvec::SmallVec;
use tallystream_proto::v1::{Error, Reason};

use crate::{
    machine::{
        Damage,
        encoding::{Pack, RowReader},
    },
    stream::{bounds::DIGITS_MAX, names::quoted},
};

/// A sum of portions can have a few more digits than any one increment.
const SUM_DIGITS_MAX: usize = DIGITS_MAX + 20;
/// A counter's message has its value between these two as its body.
const BODY_START: &[u8] = br#"{"val":""#;
const BODY_END: &[u8] = br#""}"#;

/// A whole number of any size.
#[derive(Debug, Clone)]
pub enum Number {
    Small(i64),
    /// It is boxed, so that the common case is small to move.
    Big(Box<BigInt>),
}

fn is_all_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

impl Number {
    pub const ZERO: Self = Self::Small(0);

    fn big(number: BigInt) -> Self {
        Self::Big(Box::new(number))
    }

    /// Reads a client's amount: an optional sign and ASCII digits. The parsers underneath would
    /// also take underscores, so the text is checked here first.
    pub fn parse_amount(text: &str) -> Result<Self, Error> {
        let invalid = |flaw: &str| {
            Reason::IncrementInvalid.because(format!("invalid increment {}: {flaw}", quoted(text)))
        };
        let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
        if digits.len() > DIGITS_MAX {
            return Err(invalid(&format!("it has more than {DIGITS_MAX} digits")));
        }
        if is_all_digits(digits)
            && let Some(number) = Self::of_any_length(text)
        {
            return Ok(number);
        }
        let is_fraction = digits
            .split_once('.')
            .is_some_and(|(whole, part)| is_all_digits(whole) && is_all_digits(part));
        if is_fraction {
            let flaw =
                "amounts are whole, so count in the smallest unit, such as 150 cents for 1.50";
            return Err(invalid(flaw));
        }
        let flaw = "it must be decimal digits, with at most a sign before them";
        Err(invalid(flaw))
    }

    /// Reads a value that another cluster has sent, and that therefore cannot be trusted.
    pub fn foreign(text: &str) -> Option<Self> {
        let digits = text.strip_prefix('-').unwrap_or(text);
        if digits.len() > SUM_DIGITS_MAX || !is_all_digits(digits) {
            return None;
        }
        Self::of_any_length(text)
    }

    /// Reads a number that a node of this cluster has written.
    pub fn of_any_length(text: &str) -> Option<Self> {
        match text.parse() {
            Ok(number) => Some(Self::Small(number)),
            Err(_) => text.parse().ok().map(Self::big),
        }
    }

    /// Reads a value from a row. The empty value of a subject with no messages counts as zero.
    pub fn stored(text: &str) -> Result<Self, Damage> {
        if text.is_empty() {
            return Ok(Self::ZERO);
        }
        Self::of_any_length(text).ok_or_else(|| Damage::new("a counter's value is not a number"))
    }

    pub fn is_positive(&self) -> bool {
        *self > Self::ZERO
    }

    pub fn is_negative(&self) -> bool {
        *self < Self::ZERO
    }

    pub fn is_zero(&self) -> bool {
        *self == Self::ZERO
    }

    /// The number if it is positive, and otherwise zero.
    pub fn positive_part(&self) -> Self {
        if self.is_positive() {
            self.clone()
        } else {
            Self::ZERO
        }
    }

    /// The number if it is negative, and otherwise zero.
    pub fn negative_part(&self) -> Self {
        if self.is_negative() {
            self.clone()
        } else {
            Self::ZERO
        }
    }

    /// Appends the number to a packed row. It begins with a varint, whose remainder by 3 says what
    /// it stands for: 0 for a third of itself, 1 for minus that, and 2 for the text that follows.
    pub fn pack(&self, row: &mut Vec<u8>) {
        match *self {
            Self::Small(number) if number.unsigned_abs() < u64::MAX / 3 => {
                row.number(3 * number.unsigned_abs() + u64::from(number < 0));
            }
            _ => {
                row.number(2);
                row.bytes(self.text().as_bytes());
            }
        }
    }

    /// Reads what [`Self::pack`] wrote.
    pub fn unpack(reader: &mut RowReader<'_>) -> Result<Self, Damage> {
        let varint = reader.number()?;
        let size = (varint / 3) as i64;
        match varint % 3 {
            0 => Ok(Self::Small(size)),
            1 => Ok(Self::Small(-size)),
            _ => Self::stored(reader.text()?),
        }
    }

    /// What it costs, on a draft's meter, to read the number and to add it to others.
    pub fn cost(&self) -> usize {
        match self {
            Self::Small(_) => 16,
            Self::Big(number) => 64 + number.bits() as usize,
        }
    }

    /// The shortest form: the digits, after a minus sign if the number is negative.
    pub fn text(&self) -> String {
        match self {
            Self::Small(number) => itoa::Buffer::new().format(*number).to_owned(),
            Self::Big(number) => number.to_string(),
        }
    }

    /// Like [`Self::text`], but refuses a number that is too long for a counter's value.
    pub fn bounded_text(&self) -> Result<String, Error> {
        let text = self.text();
        if text.trim_start_matches('-').len() > DIGITS_MAX {
            let message = format!("the counter's value would have more than {DIGITS_MAX} digits");
            return Err(Reason::IncrementInvalid.because(message));
        }
        Ok(text)
    }
}

impl Ord for Number {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Small(a), Self::Small(b)) => a.cmp(b),
            (Self::Big(a), Self::Big(b)) => a.cmp(b),
            _ => BigInt::from(self.clone()).cmp(&other.clone().into()),
        }
    }
}

impl PartialOrd for Number {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A big number may have a small value, so this is not derived.
impl PartialEq for Number {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Number {}

impl Default for Number {
    fn default() -> Self {
        Self::ZERO
    }
}

impl From<u128> for Number {
    fn from(number: u128) -> Self {
        match i64::try_from(number) {
            Ok(small) => Self::Small(small),
            Err(_) => Self::big(number.into()),
        }
    }
}

impl From<Number> for BigInt {
    fn from(number: Number) -> Self {
        match number {
            Number::Small(number) => number.into(),
            Number::Big(number) => *number,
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
        Self::big(BigInt::from(self) + BigInt::from(other))
    }
}

impl AddAssign for Number {
    fn add_assign(&mut self, other: Self) {
        *self = std::mem::take(self) + other;
    }
}

impl Neg for Number {
    type Output = Self;

    fn neg(self) -> Self {
        match self {
            Self::Small(number) if number != i64::MIN => Self::Small(-number),
            other => Self::big(-BigInt::from(other)),
        }
    }
}

impl Sub for Number {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self + -other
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

/// The body of the message that holds a counter's `value`.
pub fn body_of(value: &str) -> SmallVec<[u8; 64]> {
    let mut body = SmallVec::from_slice(BODY_START);
    body.extend_from_slice(value.as_bytes());
    body.extend_from_slice(BODY_END);
    body
}

/// The value in a body that [`body_of`] wrote.
pub fn value_in(body: &[u8]) -> Option<&str> {
    str::from_utf8(body.strip_prefix(BODY_START)?.strip_suffix(BODY_END)?).ok()
}

/// Adds `amount` to the sum under `name`.
pub fn add_to(sums: &mut BTreeMap<String, Number>, name: &str, amount: Number) {
    let sum = sums.remove(name).unwrap_or(Number::ZERO);
    sums.insert(name.to_owned(), sum + amount);
}
