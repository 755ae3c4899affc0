//! Subject rewrites, such as from `orders.*.paid` to `paid.{{wildcard(1)}}`.
//!
//! Each token of a transform's `dest` is plain text, a final `>`, or a function of the tokens
//! that the wildcards of its `src` stand for.

mod function;

use smallvec::SmallVec;
use tallystream_proto::{subject, v1::SubjectTransform};

use self::function::{Function, Input};
use crate::stream::names;

/// Makes a transform without a `src` apply to every subject. It also takes the spaces out of its
/// functions, as in `{{ partition(3, 1) }}`, since a subject can have none.
pub(super) fn normalize(transform: &mut SubjectTransform) {
    if transform.src.is_empty() {
        transform.src.push('>');
    }
    let tokens = transform.dest.split('.').map(|token| {
        if token.starts_with("{{") {
            token.replace(' ', "")
        } else {
            token.to_owned()
        }
    });
    transform.dest = Vec::from_iter(tokens).join(".");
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
    let wildcard_count = src_tokens.filter(|token| *token == "*").count();
    for token in transform.dest.split('.') {
        if token == "*" {
            return Err("dest cannot hold `*`; use {{wildcard(N)}}".to_owned());
        }
        let Some(function) = Function::parse(token)? else {
            continue;
        };
        for wildcard in function.wildcards() {
            if !(1..=wildcard_count).contains(wildcard) {
                return Err(format!("src has no wildcard {wildcard}"));
            }
        }
    }
    Ok(())
}

fn functions(transform: &SubjectTransform) -> impl Iterator<Item = Function<'_>> {
    let tokens = transform.dest.split('.');
    tokens.filter_map(|token| Function::parse(token).ok()?)
}

/// Whether `transform` has more than release 0.1 could read, which was `$N` and `wildcard` in two
/// spellings.
pub(super) fn needs_level_two(transform: &SubjectTransform) -> bool {
    let is_released =
        |token: &str| token.starts_with("{{wildcard(") || token.starts_with("{{Wildcard(");
    let mut tokens = transform.dest.split('.');
    tokens.any(|token| token.contains("{{") && !is_released(token))
}

/// Whether `transform` can give one subject different results.
pub(super) fn is_random(transform: &SubjectTransform) -> bool {
    functions(transform).any(|function| matches!(function, Function::Random(_)))
}

/// What a checked `transform` makes of `subject`, or `None` if it does not apply. The function
/// `random` takes its result from `draw`.
pub fn apply(transform: &SubjectTransform, subject: &str, draw: u64) -> Option<String> {
    let SubjectTransform { src, dest } = transform;
    if !subject::matches(src, subject) {
        return None;
    }

    // With as many pieces as `src` has tokens, the last piece is all that a `>` stands for.
    let pieces = subject.splitn(src.split('.').count(), '.');
    let mut tokens = SmallVec::<[&str; 8]>::new();
    let mut rest = "";
    for (wanted, piece) in src.split('.').zip(pieces) {
        match wanted {
            "*" => tokens.push(piece),
            ">" => rest = piece,
            _ => {}
        }
    }
    let input = Input {
        subject,
        tokens: &tokens,
        draw,
    };

    let mut result = Vec::new();
    for token in dest.split('.') {
        result.push(match Function::parse(token).ok()? {
            Some(function) => function.apply(&input)?,
            None if token == ">" => rest.into(),
            None => token.into(),
        });
    }
    Some(result.join("."))
}

/// A filter that covers all that a checked `transform` makes.
pub fn results(transform: &SubjectTransform) -> String {
    let mut tokens = Vec::new();
    for token in transform.dest.split('.') {
        match Function::parse(token) {
            Ok(None) => tokens.push(token),
            Ok(Some(function)) if function.may_split() => {
                tokens.push(">");
                break;
            }
            _ => tokens.push("*"),
        }
    }
    tokens.join(".")
}

/// A transform that only moves tokens around as `transform` does. Where that computes a token, this
/// has the text which `stand_in` gives for its place. Returns `None` if the number of tokens in the
/// result is not known.
pub fn outline(
    transform: &SubjectTransform,
    stand_in: impl Fn(usize) -> String,
) -> Option<SubjectTransform> {
    let mut tokens = Vec::new();
    for (place, token) in transform.dest.split('.').enumerate() {
        tokens.push(match Function::parse(token).ok()? {
            None | Some(Function::Token(_)) => token.to_owned(),
            Some(function) if function.may_split() => return None,
            Some(_) => stand_in(place),
        });
    }
    Some(SubjectTransform {
        src: transform.src.clone(),
        dest: tokens.join("."),
    })
}
