//! The check of linearizability, by the Wing-Gong-Lowe checker of the crate `todc-utils`.

use todc_utils::{Action, History, Specification, WGLChecker};

/// An operation with its result, which took effect at some point from `began` to `ended`.
pub struct Timed<T> {
    pub began: u64,
    pub ended: u64,
    pub operation: T,
}

/// Whether the operations have an order that fits both their times and the model `S`.
pub fn is_linearizable<S: Specification>(operations: Vec<Timed<S::Operation>>) -> bool {
    let mut actions = Vec::new();
    // Each operation counts as a process of its own.
    for (process, timed) in operations.into_iter().enumerate() {
        actions.push((timed.began, process, Action::Call(timed.operation.clone())));
        actions.push((timed.ended, process, Action::Response(timed.operation)));
    }

    // At equal times, calls come before responses, so operations that touch count as concurrent.
    actions.sort_by_key(|(time, _, action)| (*time, matches!(action, Action::Response(_))));
    let actions: Vec<_> = actions
        .into_iter()
        .map(|(_, process, action)| (process, action))
        .collect();
    actions.is_empty() || WGLChecker::<S>::is_linearizable(History::from_actions(actions))
}
