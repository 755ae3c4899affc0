//! Holds.

use serde::Serialize;
use tallystream_proto::v1;
use utoipa::ToSchema;

use super::{is_false, limits::LimitState};
use crate::api::time;

/// A hold, as it was at the time of the answer.
#[derive(Serialize, ToSchema)]
pub struct Hold {
    pub stream: String,
    pub id: String,
    /// `open`, `settled`, `released` or `expired`.
    pub state: &'static str,
    /// The deadline. A hold that has ended shows the one that it had.
    pub expires_at: String,
    pub counters: Vec<HeldCounter>,
    /// The request repeated an earlier add or ending, and has changed nothing.
    #[serde(default, skip_serializing_if = "is_false")]
    pub duplicate: bool,
}

/// One counter of a hold.
#[derive(Serialize, ToSchema)]
pub struct HeldCounter {
    pub subject: String,
    /// The amount that is or was held. In a settled hold it is the final amount.
    pub amount: String,
    /// The counter's value.
    pub val: String,
    /// In the answer to the add: one for each limit and rate.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub limits: Vec<LimitState>,
}

impl From<v1::Hold> for Hold {
    fn from(hold: v1::Hold) -> Self {
        let counter = |counter: v1::HeldCounter| HeldCounter {
            limits: LimitState::all(&counter.limits),
            subject: counter.subject,
            amount: counter.amount,
            val: counter.val,
        };
        Self {
            state: hold.state().name(),
            stream: hold.stream,
            id: hold.id,
            expires_at: time::format_short(hold.expires_at_unix_nanos),
            counters: hold.counters.into_iter().map(counter).collect(),
            duplicate: hold.duplicate,
        }
    }
}
