//! Subject rewrites, such as from `orders.*.paid` to `paid.{{wildcard(1)}}`.

use tallystream_proto::{subject, v1::SubjectTransform};

use crate::stream::names::{self, quoted};

/// Which `*` of the source `token` stands for, counted from 1, if it is a placeholder.
fn placeholder(token: &str) -> Result<Option<usize>, String> {
    if let Some(Ok(number)) = token.strip_prefix('$').map(str::parse) {
        return Ok(Some(number));
    }
    if !token.contains("{{") {
        return Ok(None);
    }
    let call = token
        .strip_prefix("{{wildcard(")
        .or_else(|| token.strip_prefix("{{Wildcard("));
    let argument = call.and_then(|call| call.strip_suffix(")}}"));
    match argument.map(str::parse) {
        Some(Ok(number)) => Ok(Some(number)),
        _ => Err(format!(
            "{} is not supported; the one function is {{{{wildcard(N)}}}}",
            quoted(token)
        )),
    }
}

/// Makes a transform without a `src` apply to every subject.
pub(super) fn fill_source(transform: &mut SubjectTransform) {
    if transform.src.is_empty() {
        transform.src.push('>');
    }
}

/// Says what is wrong with `transform`, if anything is.
pub fn check(transform: &SubjectTransform) -> Result<(), String> {
    for filter in [&transform.src, &transform.dest] {
        names::check_filter(filter).map_err(|error| error.message)?;
    }
    let has_rest = |filter: &str| filter.rsplit('.').next() == Some(">");
    if has_rest(&transform.src) != has_rest(&transform.dest) {
        return Err("either both or neither of src and dest must end in `>`".to_owned());
    }

    let src_tokens = transform.src.split('.');
    let wildcards = src_tokens.filter(|token| *token == "*").count();
    for token in transform.dest.split('.') {
        if token == "*" {
            return Err("dest cannot hold `*`; use {{wildcard(N)}}".to_owned());
        }
        if let Some(number) = placeholder(token)?
            && !(1..=wildcards).contains(&number)
        {
            return Err(format!("src has no wildcard {number}"));
        }
    }
    Ok(())
}

/// What the `wildcard` of `filter` at `place`, counted from 0, stands for in `subject`.
fn matched_by<'a>(filter: &str, wildcard: &str, place: usize, subject: &'a str) -> Option<&'a str> {
    // With as many pieces as the filter has tokens, the last piece is all that a `>` stands for.
    let pieces = subject.splitn(filter.split('.').count(), '.');
    let pairs = filter.split('.').zip(pieces);
    let mut matched = pairs.filter(|(token, _)| *token == wildcard);
    matched.nth(place).map(|(_, piece)| piece)
}

/// What a checked `transform` makes of `subject`, or `None` if it does not apply.
pub fn apply(transform: &SubjectTransform, subject: &str) -> Option<String> {
    let SubjectTransform { src, dest } = transform;
    if !subject::matches(src, subject) {
        return None;
    }
    let mut tokens = Vec::new();
    for token in dest.split('.') {
        tokens.push(match placeholder(token).ok()? {
            Some(number) => matched_by(src, "*", number.checked_sub(1)?, subject)?,
            None if token == ">" => matched_by(src, ">", 0, subject)?,
            None => token,
        });
    }
    Some(tokens.join("."))
}

/// A filter that covers all that a checked `transform` makes.
pub fn results(transform: &SubjectTransform) -> String {
    let mut tokens = Vec::new();
    for token in transform.dest.split('.') {
        let is_literal = placeholder(token) == Ok(None);
        tokens.push(if is_literal { token } else { "*" });
    }
    tokens.join(".")
}
