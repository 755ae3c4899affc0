//! Sums.

use serde::Serialize;
use utoipa::ToSchema;

/// A sum over counters, at one point in time.
#[derive(Serialize, ToSchema)]
pub struct Sum {
    /// The sum over all counters, including those whose rows `top` has left out.
    total: String,
    rows: Vec<SumRow>,
    /// In an aggregate: what the counters have changed by at times that are not known. It is not a
    /// part of `total`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    unplaced: Option<String>,
}

impl Sum {
    pub fn new(total: String, rows: Vec<SumRow>, unplaced: String) -> Self {
        Self {
            total,
            rows,
            unplaced: (unplaced != "0").then_some(unplaced),
        }
    }
}

/// The sum of one group, of one window, or of one group in one window.
#[derive(Serialize, ToSchema)]
pub struct SumRow {
    /// With `group_by`: the subject, or the chosen tokens joined by dots.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub group: Option<String>,
    /// With `by`: when the window begins.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub start: Option<String>,
    pub val: String,
}
