//! Reads what people type and the files that they write.
//!
//! `encoding` decodes any text file, and `rows` reads the rows of an import from one.

mod encoding;
pub mod rows;

use std::{
    fs::File,
    io::Read,
    path::Path,
    time::{Duration, SystemTime},
};

use anyhow::{Context, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use tallystream_client::Header;
use tallystream_proto::REQUEST_BYTES_MAX;

use crate::api::time;

/// The size of the largest text file that is read.
const FILE_BYTES_MAX: u64 = 1 << 20;

/// Reads a text file in UTF-8, or in UTF-16 as Windows saves it.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    read_and_decode(path).with_context(|| format!("cannot read {}", path.display()))
}

fn read_and_decode(path: &Path) -> anyhow::Result<String> {
    let file = File::open(path)?;
    let mut bytes = Vec::new();
    file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= FILE_BYTES_MAX,
        "it is larger than {FILE_BYTES_MAX} bytes"
    );

    let mut decoded = Vec::new();
    encoding::copy_as_utf8(&bytes[..], &mut decoded)?;
    match String::from_utf8(decoded) {
        Ok(text) if !text.contains('\0') => Ok(text),
        _ => bail!("it is not UTF-8 text; save it as UTF-8"),
    }
}

/// Reads the token in a file. No error repeats what the file holds.
pub fn read_token(path: &Path) -> anyhow::Result<String> {
    let token = read_text(path)?.trim().to_owned();
    ensure!(
        tallystream_proto::bearer(&token).is_some(),
        "{} must hold a token, and nothing else",
        path.display()
    );
    Ok(token)
}

/// Parses a duration such as `90s` or `1h`.
pub fn duration(text: &str) -> Result<Duration, String> {
    tallystream_core::machine::parse_duration(text)
        .ok_or_else(|| "expected a duration with its unit, such as 90s, 15m or 1h30m".to_owned())
}

/// Parses a duration such as `90s` or `1h`, which must not be zero.
pub fn positive_duration(text: &str) -> Result<Duration, String> {
    let duration = duration(text)?;
    if duration.is_zero() {
        Err("it must be more than zero".to_owned())
    } else {
        Ok(duration)
    }
}

/// Parses a duration such as `90s` or `1h` into nanoseconds.
pub fn nanoseconds(text: &str) -> Result<i64, String> {
    let duration = duration(text)?;
    duration
        .as_nanos()
        .try_into()
        .map_err(|_| "it is too long".to_owned())
}

/// Parses a size such as `4096`, `64KiB` or `1GB`.
pub fn bytes(text: &str) -> Result<u64, String> {
    parse_size::parse_size(text)
        .map_err(|_| "expected a size such as 4096, 64KiB or 1GB".to_owned())
}

/// Parses a size, or -1 for no limit.
pub fn bytes_limit(text: &str) -> Result<i64, String> {
    if text == "-1" {
        return Ok(-1);
    }
    i64::try_from(bytes(text)?).map_err(|_| "it is too large".to_owned())
}

/// Parses a header in the form `Name:value`.
pub fn header(text: &str) -> Result<Header, String> {
    let (name, value) = text.split_once(':').ok_or("expected Name:value")?;
    Ok(Header::new(name.trim(), value.trim()))
}

/// Returns `text` itself, or what standard input holds if `text` is `-`.
pub fn body(text: String) -> anyhow::Result<Vec<u8>> {
    if text != "-" {
        return Ok(text.into_bytes());
    }

    let mut body = Vec::new();
    std::io::stdin()
        .take(REQUEST_BYTES_MAX as u64)
        .read_to_end(&mut body)?;
    Ok(body)
}

/// Parses a time in RFC 3339, or a duration that says how long ago, into nanoseconds since 1970.
pub fn instant(text: &str) -> Result<u64, String> {
    let expected = "expected a time such as 2030-01-31T12:00:00Z, or an age such as 2h";
    let unix_nanos = time::parse(text).or_else(|| time_ago(text));
    unix_nanos.ok_or_else(|| expected.to_owned())
}

/// Reads a time in the future, or a duration from now on.
pub fn instant_ahead(text: &str) -> Result<SystemTime, String> {
    let now = SystemTime::now();
    let instant = match time::parse(text) {
        Some(unix_nanos) => Some(SystemTime::UNIX_EPOCH + Duration::from_nanos(unix_nanos)),
        None => duration(text).ok().and_then(|ahead| now.checked_add(ahead)),
    };
    instant.filter(|instant| *instant > now).ok_or_else(|| {
        "expected a duration such as 2h, or a time in the future such as 2030-01-31T12:00:00Z"
            .to_owned()
    })
}

/// The time that lies `age` before the present, in nanoseconds since 1970.
fn time_ago(age: &str) -> Option<u64> {
    let now = SystemTime::UNIX_EPOCH.elapsed().ok()?;
    let age = duration(age).ok()?;
    Some(now.saturating_sub(age).as_nanos() as u64)
}

/// A parser for a number of nodes or replicas.
pub fn node_count() -> impl TypedValueParser<Value = u16> {
    PossibleValuesParser::new(["1", "3", "5"]).try_map(|count| count.parse::<u16>())
}
