//! Checks what a sum asks for, and says which group each counter is in.

use std::borrow::Cow;

use tallystream_proto::v1::{Error, Reason, SumCountersRequest};

use crate::stream::{
    bounds::{GROUP_TOKENS_MAX, SUM_TOP_MAX},
    names::{self, quoted},
};

/// What the counters of one row of a sum have in common.
#[derive(Clone, Copy, PartialEq)]
pub enum Grouping<'a> {
    Nothing,
    Subject,
    /// The tokens at these positions, counted from 1.
    Tokens(&'a [u32]),
}

impl<'a> Grouping<'a> {
    /// The grouping of `request`. It refuses a request whose parts do not go together.
    pub fn of(request: &'a SumCountersRequest) -> Result<Self, Error> {
        let filter = names::filter_or_all(&request.filter)?;
        let positions = &request.group_by_tokens[..];
        let grouping = match (request.group_by_subject, positions) {
            (false, []) => Self::Nothing,
            (false, _) => Self::Tokens(positions),
            (true, _) => Self::Subject,
        };
        let tokens = Vec::from_iter(filter.split('.'));
        let is_beyond = |position: &&u32| {
            **position == 0 || (**position as usize > tokens.len() && !tokens.contains(&">"))
        };

        let flaw = if request.group_by_subject && !positions.is_empty() {
            "a sum is grouped by subject or by tokens, and not by both".to_owned()
        } else if positions.len() > GROUP_TOKENS_MAX {
            format!("a sum is grouped by at most {GROUP_TOKENS_MAX} tokens")
        } else if let Some(position) = positions.iter().find(is_beyond) {
            let filter = quoted(filter);
            format!("{filter} has no token {position} to group by; the first token is 1")
        } else if request.from_time.is_empty()
            && !(request.to_time.is_empty() && request.by.is_empty())
        {
            "a sum over time needs the time from which to sum".to_owned()
        } else if request.top > SUM_TOP_MAX {
            format!("a sum keeps at most the top {SUM_TOP_MAX} rows")
        } else if request.top > 0 && grouping == Self::Nothing && request.by.is_empty() {
            "a sum has top rows only if it is grouped, or is by window".to_owned()
        } else {
            return Ok(grouping);
        };
        Err(Reason::BadRequest.because(flaw))
    }

    pub fn group_of(self, subject: &str) -> Cow<'_, str> {
        let token = |position: &u32| {
            let mut tokens = subject.split('.');
            tokens.nth(*position as usize - 1).unwrap_or_default()
        };
        match self {
            Self::Nothing => "".into(),
            Self::Subject => subject.into(),
            Self::Tokens([position]) => token(position).into(),
            Self::Tokens(positions) => Vec::from_iter(positions.iter().map(token)).join(".").into(),
        }
    }
}
