//! Linearizability, by the Wing-Gong-Lowe checker of the crate `todc-utils`.

use todc_utils::{Action, History, Specification, WGLChecker};

/// An operation with its result, which took effect at some point from `began` to `ended`.
pub struct Timed<T> {
    pub began: u64,
    pub ended: u64,
    pub operation: T,
}

pub fn is_linearizable<S: Specification>(operations: Vec<Timed<S::Operation>>) -> bool {
    let mut actions = Vec::new();
    for (
        process,
        Timed {
            began,
            ended,
            operation,
        },
    ) in operations.into_iter().enumerate()
    {
        actions.push((began, process, Action::Call(operation.clone())));
        actions.push((ended, process, Action::Response(operation)));
    }
    // Operations that touch in time count as concurrent.
    actions.sort_by_key(|(time, _, action)| (*time, matches!(action, Action::Response(_))));
    let actions: Vec<_> = actions
        .into_iter()
        .map(|(_, process, action)| (process, action))
        .collect();
    actions.is_empty() || WGLChecker::<S>::is_linearizable(History::from_actions(actions))
}
