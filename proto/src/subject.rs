//! Subjects and filters. A subject is tokens joined by dots. In a filter, the token `*` stands for
//! any one token and a final `>` for one or more.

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
    fn prefixes() {
        assert_eq!(["a.b", "a.*.c", ">"].map(literal_prefix), ["a.b", "a.", ""]);
    }
}
