//! A message's block of headers: `NATS/1.0`, perhaps a status, and a line for each header.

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
    if lines
        .next()
        .is_some_and(|status| !status.trim_ascii().is_empty())
    {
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
        // A status can hold an error's message, and that a user's text.
        out.extend(
            status
                .bytes()
                .map(|byte| if byte.is_ascii_control() { b' ' } else { byte }),
        );
    }
    for (name, value) in headers {
        ["\r\n", name, ": ", value]
            .iter()
            .for_each(|part| out.extend_from_slice(part.as_bytes()));
    }
    out.extend_from_slice(b"\r\n\r\n");
}
