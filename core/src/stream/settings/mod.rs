//! The settings of streams, their sources and their consumers.
//!
//! Each setting is declared once, in `stream_table`, `source_table` or `consumer_table`. Its
//! declaration, a [`Setting`], gives its form in JSON, its flag, how `info` shows it, whether an
//! edit may change it, and its row in the reference. Front ends walk these tables, and name no
//! setting themselves.
//!
//! The rules that span several settings, and the defaults, are in `stream_rules`, [`sources`],
//! `republish`, `sealing` and [`consumer_rules`]. Their `normalize` functions run before a
//! configuration is stored, so the rest of the core can rely on what it reads. What a setting
//! *does* is left to the part of the stream that it concerns.

pub mod consumer_rules;
mod consumer_table;
mod format;
pub mod json;
pub(super) mod kind;
pub mod pedantic;
mod republish;
mod sealing;
mod setting;
mod source_table;
pub mod sources;
mod stream_rules;
mod stream_table;
#[cfg(test)]
mod tests;
pub mod transform;
mod unique_keys;
mod values;
pub(super) mod windows;

pub use self::{
    format::Syntax,
    republish::republishing,
    sealing::check_not_sealed,
    setting::{Configuration, Flag, Setting, drop_named_defaults},
    stream_rules::{
        check_edit, check_level, cycle_through, has_chosen_window, inherit, invalid, is_same,
        level_of, needs_window_mark, normalize, normalize_update,
    },
    stream_table::EditedStream,
    values::{Limits, duration, limit},
};
