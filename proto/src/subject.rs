//! Subjects and filters. A subject is tokens joined by dots. In a filter, the token `*` stands for
//! any one token and a final `>` for one or more. [`escape`] makes a token of any text.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// The bytes that [`escape`] spells out, beside those that are not ASCII.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'~');
/// What stands for the empty text, since a token cannot be empty.
const EMPTY_TEXT: &str = "%";

/// Makes one token of any text, such as an e-mail address or a URL. Different texts give different
/// tokens.
///
/// This is percent-encoding, as in URLs. ASCII letters, digits, `-`, `_` and `~` stay as they are,
/// and every other byte becomes `%` and two hexadecimal digits. The empty text becomes `%`.
///
/// ```
/// use tallystream_proto::subject::{escape, unescape};
///
/// assert_eq!(escape("ann@example.com"), "ann%40example%2Ecom");
/// assert_eq!(unescape("ann%40example%2Ecom").unwrap(), "ann@example.com");
/// ```
pub fn escape(text: &str) -> String {
    if text.is_empty() {
        return EMPTY_TEXT.to_owned();
    }
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// The text of which [`escape`] has made `token`, or `None` if it makes this token of no text.
pub fn unescape(token: &str) -> Option<String> {
    if token == EMPTY_TEXT {
        return Some(String::new());
    }
    let text = percent_decode_str(token).decode_utf8().ok()?;
    (escape(&text) == token).then(|| text.into_owned())
}

/// Whether `filter` covers `subject`.
pub fn matches(filter: &str, subject: &str) -> bool {
    let mut tokens = subject.as_bytes().split(|&byte| byte == b'.');
    for wanted in filter.as_bytes().split(|&byte| byte == b'.') {
        match (wanted, tokens.next()) {
            (_, None) => return false,
            (b">", Some(_)) => return true,
            (b"*", Some(_)) => {}
            (_, Some(token)) if token == wanted => {}
            _ => return false,
        }
    }
    tokens.next().is_none()
}

/// Whether some subject is covered by both filters.
pub fn overlap(a: &str, b: &str) -> bool {
    let mut a_tokens = a.split('.');
    let mut b_tokens = b.split('.');
    loop {
        match (a_tokens.next(), b_tokens.next()) {
            (None, None) | (Some(">"), Some(_)) | (Some(_), Some(">")) => return true,
            (Some(a), Some(b)) if a == b || a == "*" || b == "*" => {}
            _ => return false,
        }
    }
}

/// The first two of `filters` that overlap.
pub fn first_overlap<T: AsRef<str>>(filters: &[T]) -> Option<(&str, &str)> {
    for (index, later) in filters.iter().enumerate() {
        for earlier in &filters[..index] {
            if overlap(earlier.as_ref(), later.as_ref()) {
                return Some((earlier.as_ref(), later.as_ref()));
            }
        }
    }
    None
}

/// Whether `filter` has no wildcard.
pub fn is_literal(filter: &str) -> bool {
    !filter.split('.').any(is_wildcard)
}

/// What comes before the first wildcard, and so begins every subject that `filter` covers.
pub fn literal_prefix(filter: &str) -> &str {
    let length: usize = filter
        .split('.')
        .take_while(|token| !is_wildcard(token))
        .map(|token| token.len() + 1)
        .sum();
    &filter[..length.min(filter.len())]
}

fn is_wildcard(token: &str) -> bool {
    token == "*" || token == ">"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matching() {
        for (filter, subject, expected) in [
            ("a", "a", true),
            ("a", "a.b", false),
            ("a.*", "a", false),
            ("a.*", "a.b", true),
            ("a.*", "a.b.c", false),
            ("a.>", "a", false),
            ("a.>", "a.b.c", true),
            ("a*", "ab", false),
        ] {
            assert_eq!(matches(filter, subject), expected, "{filter} {subject}");
        }
    }

    #[test]
    fn overlapping() {
        for (a, b, expected) in [
            ("a.*", "*.b", true),
            ("a.>", "a", false),
            ("a.*", "a.*.*", false),
            (">", "x.y", true),
            ("a", "b", false),
        ] {
            assert_eq!(overlap(a, b), expected, "{a} {b}");
            assert_eq!(overlap(b, a), expected, "{b} {a}");
        }
    }

    #[test]
    fn any_text_becomes_one_token_and_comes_back() {
        for (text, token) in [
            ("plain_Text-1~", "plain_Text-1~"),
            ("10.0.0.1", "10%2E0%2E0%2E1"),
            ("https://a.b/?c=d e", "https%3A%2F%2Fa%2Eb%2F%3Fc%3Dd%20e"),
            ("*", "%2A"),
            (">", "%3E"),
            ("ü\n", "%C3%BC%0A"),
            ("%", "%25"),
            ("%2E", "%252E"),
            ("", "%"),
        ] {
            assert_eq!(escape(text), token);
            assert_eq!(unescape(token).as_deref(), Some(text));
        }
        for token in ["", "a@b", "100%", "%2e", "%41", "%FF", "a.b"] {
            assert_eq!(unescape(token), None, "{token}");
        }
    }

    #[test]
    fn prefixes() {
        assert_eq!(["a.b", "a.*.c", ">"].map(literal_prefix), ["a.b", "a.", ""]);
    }
}
