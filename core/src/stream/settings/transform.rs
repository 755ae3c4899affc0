//! Subject rewrites.

use tallystream_proto::{subject, v1::SubjectTransform};

use super::names::{self, quoted};

/// Which `*` of the source `token` stands for, counted from 1, if it is a placeholder.
fn placeholder(token: &str) -> Result<Option<usize>, String> {
    if let Some(number) = token.strip_prefix('$').and_then(|digits| digits.parse().ok()) {
        return Ok(Some(number));
    }
    if !token.contains("{{") {
        return Ok(None);
    }
    let call = token.strip_prefix("{{wildcard(").or_else(|| token.strip_prefix("{{Wildcard("));
    match call.and_then(|call| call.strip_suffix(")}}")).and_then(|digits| digits.parse().ok()) {
        Some(number) => Ok(Some(number)),
        None => Err(format!("{} is not supported; the one function is {{{{wildcard(N)}}}}", quoted(token))),
    }
}

/// Says what is wrong with `transform`, if anything is.
pub fn check(transform: &SubjectTransform) -> Result<(), String> {
    for filter in [&transform.src, &transform.dest] {
        names::check_filter(filter).map_err(|error| error.message)?;
    }
    let stars = transform.src.split('.').filter(|token| *token == "*").count();
    let has_rest = |filter: &str| filter.rsplit('.').next() == Some(">");
    if has_rest(&transform.src) != has_rest(&transform.dest) {
        return Err("either both or neither of src and dest must end in `>`".to_owned());
    }
    for token in transform.dest.split('.') {
        match placeholder(token)? {
            _ if token == "*" => return Err("dest cannot hold `*`; use {{wildcard(N)}}".to_owned()),
            Some(number) if !(1..=stars).contains(&number) => return Err(format!("src has no wildcard {number}")),
            _ => {}
        }
    }
    Ok(())
}

/// What a checked `transform` makes of `subject`, or `None` if it does not apply.
pub fn apply(transform: &SubjectTransform, subject: &str) -> Option<String> {
    if !subject::matches(&transform.src, subject) {
        return None;
    }
    // Cut into as many pieces as the source has, the last piece is all that a `>` stands for.
    let pieces = || transform.src.split('.').zip(subject.splitn(transform.src.split('.').count(), '.'));
    let piece =
        |wildcard: &str, nth: usize| pieces().filter(|(token, _)| *token == wildcard).nth(nth).map(|pair| pair.1);
    let tokens = transform.dest.split('.').map(|token| match placeholder(token).ok()? {
        Some(number) => piece("*", number.checked_sub(1)?),
        None if token == ">" => piece(">", 0),
        None => Some(token),
    });
    Some(tokens.collect::<Option<Vec<_>>>()?.join("."))
}

/// A filter that covers all that a checked `transform` makes.
pub fn results(transform: &SubjectTransform) -> String {
    let tokens = transform.dest.split('.').map(|token| if placeholder(token) == Ok(None) { token } else { "*" });
    tokens.collect::<Vec<_>>().join(".")
}
