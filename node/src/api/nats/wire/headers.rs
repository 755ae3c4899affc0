//! A message's block of headers: `NATS/1.0`, perhaps a status, and a line for each header.

use tallystream_proto::v1::Message;

/// The start of every block.
const VERSION: &str = "NATS/1.0";

/// Gives each header of a client's `block` to `take`, or says what is wrong with it.
pub fn decode<'a>(
    block: &'a [u8],
    mut take: impl FnMut(&'a str, &'a str),
) -> Result<(), &'static str> {
    if block.is_empty() {
        return Ok(());
    }

    let text = str::from_utf8(block).map_err(|_| "they are not UTF-8")?;
    let text = text
        .strip_prefix(VERSION)
        .ok_or("they do not begin with NATS/1.0")?;
    let text = text
        .strip_suffix("\r\n\r\n")
        .ok_or("they do not end with an empty line")?;

    let mut lines = text
        .split('\n')
        .map(|line| line.strip_suffix('\r').unwrap_or(line));
    let status = lines.next().unwrap_or_default();
    if !status.trim_ascii().is_empty() {
        return Err("they begin with a status");
    }
    for line in lines {
        let (name, value) = line.split_once(':').ok_or("a line has no colon")?;
        take(name, value.trim_start_matches([' ', '\t']));
    }
    Ok(())
}

/// Appends a block to `out`. With neither a status nor a header, that is nothing.
pub fn encode<'a>(
    status: &str,
    headers: impl IntoIterator<Item = (&'a str, &'a str)>,
    out: &mut Vec<u8>,
) {
    let mut headers = headers.into_iter().peekable();
    if status.is_empty() && headers.peek().is_none() {
        return;
    }

    out.extend_from_slice(VERSION.as_bytes());
    if !status.is_empty() {
        out.push(b' ');
        // A status can hold an error's message, which can hold a user's text.
        let without_controls = status
            .bytes()
            .map(|byte| if byte.is_ascii_control() { b' ' } else { byte });
        out.extend(without_controls);
    }
    for (name, value) in headers {
        for part in ["\r\n", name, ": ", value] {
            out.extend_from_slice(part.as_bytes());
        }
    }
    out.extend_from_slice(b"\r\n\r\n");
}

/// The headers of a stored message, in the form that [`encode`] takes.
pub fn of_message(message: &Message) -> impl Iterator<Item = (&str, &str)> {
    message
        .headers
        .iter()
        .map(|header| (header.name.as_str(), header.value.as_str()))
}
