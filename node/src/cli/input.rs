//! Reads what people type and the files that they write.

use std::{
    fs::File,
    io::Read,
    path::Path,
    time::{Duration, SystemTime},
};

use anyhow::{Context, anyhow, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use tallystream_client::Header;
use tallystream_proto::REQUEST_BYTES_MAX;

use crate::api::time;

const FILE_BYTES_MAX: u64 = 1 << 20;

/// A text file in UTF-8, or in UTF-16 as Windows saves it.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?
            .take(FILE_BYTES_MAX + 1)
            .read_to_end(&mut bytes)?;
        ensure!(
            bytes.len() as u64 <= FILE_BYTES_MAX,
            "it is larger than {FILE_BYTES_MAX} bytes"
        );
        let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
            let (units, odd) = bytes.as_chunks();
            String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<_>>())
                .ok()
                .filter(|_| odd.is_empty())
        };
        let text = match bytes.as_slice() {
            [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
            [1..=255, 0, ..] => utf16(&bytes, u16::from_le_bytes),
            [0, 1..=255, ..] => utf16(&bytes, u16::from_be_bytes),
            [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
        };
        text.filter(|text| !text.contains('\0'))
            .ok_or_else(|| anyhow!("it is not UTF-8 text; save it as UTF-8"))
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// The token in a file. No error repeats it.
pub fn read_token(path: &Path) -> anyhow::Result<String> {
    let token = read_text(path)?.trim().to_owned();
    ensure!(
        tallystream_proto::bearer(&token).is_some(),
        "{} must hold a token, and nothing else",
        path.display()
    );
    Ok(token)
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if duration.is_zero() {
        Err("it must be more than zero".to_owned())
    } else {
        Ok(duration)
    }
}

/// A duration such as `90s` or `1h`, in nanoseconds.
pub fn nanoseconds(text: &str) -> Result<i64, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    duration
        .as_nanos()
        .try_into()
        .map_err(|_| "it is too long".to_owned())
}

/// A size such as `4096`, `64KiB` or `1GB`.
pub fn bytes(text: &str) -> Result<u64, String> {
    parse_size::parse_size(text)
        .map_err(|_| "expected a size such as 4096, 64KiB or 1GB".to_owned())
}

/// A size, or -1 for no limit.
pub fn bytes_limit(text: &str) -> Result<i64, String> {
    if text == "-1" {
        Ok(-1)
    } else {
        bytes(text)?
            .try_into()
            .map_err(|_| "it is too large".to_owned())
    }
}

pub fn header(text: &str) -> Result<Header, String> {
    let (name, value) = text.split_once(':').ok_or("expected Name:value")?;
    Ok(Header::new(name.trim(), value.trim()))
}

/// `text` itself, or standard input if it is `-`.
pub fn body(text: String) -> anyhow::Result<Vec<u8>> {
    let mut body = text.into_bytes();
    if body == b"-" {
        body.clear();
        std::io::stdin()
            .take(REQUEST_BYTES_MAX as u64)
            .read_to_end(&mut body)?;
    }
    Ok(body)
}

/// A time in RFC 3339, or a duration that says how long ago, in nanoseconds since 1970.
pub fn instant(text: &str) -> Result<u64, String> {
    let ago = || {
        let now = SystemTime::UNIX_EPOCH.elapsed().ok()?;
        Some(
            now.saturating_sub(humantime::parse_duration(text).ok()?)
                .as_nanos() as u64,
        )
    };
    time::parse(text).or_else(ago).ok_or_else(|| {
        "expected a time such as 2030-01-31T12:00:00Z, or an age such as 2h".to_owned()
    })
}

pub fn node_count() -> impl TypedValueParser<Value = u16> {
    PossibleValuesParser::new(["1", "3", "5"]).try_map(|count| count.parse::<u16>())
}
