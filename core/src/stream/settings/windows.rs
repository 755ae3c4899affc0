//! The settings `windows` and `time_zone`: their form in JSON, and what they mean.

use std::time::Duration;

use serde_json::{Map, Value, json};
use tallystream_proto::v1::{StreamConfig, Window, Windows};

use super::{
    Syntax,
    format::{self, Format},
    kind::StreamKind,
};
use crate::{
    machine::parse_duration,
    stream::{
        bounds::WINDOWS_MAX,
        calendar::{Every, Zone},
        names::quoted,
    },
};

/// The `keep` that never ends.
const FOREVER: &str = "forever";
const EXAMPLE: &str = r#"a list such as [{"every": "minute"}, {"every": "month", "keep": "5y"}]"#;

/// What one entry of `windows` means.
#[derive(Clone, Copy)]
pub struct WindowRule {
    pub every: Every,
    /// How long a total outlasts its window. It is [`Duration::MAX`] for ever.
    pub keep: Duration,
}

impl WindowRule {
    pub fn of(window: &Window) -> Result<Self, String> {
        let every = Every::parse(&window.every)?;
        let keep = match window.keep.as_str() {
            "" => Some(default_keep(every)),
            FOREVER => Some(Duration::MAX),
            // Other settings take a bare 0 for "no limit", which here would be the opposite.
            "0" => None,
            text => parse_duration(text),
        };
        let Some(keep) = keep else {
            return Err(format!(
                "a window's keep is a duration such as 90d or 5y, or {FOREVER}, and not {}",
                quoted(&window.keep)
            ));
        };
        Ok(Self { every, keep })
    }
}

fn default_keep(every: Every) -> Duration {
    let day = Every::Day.length();
    if every.length() >= day {
        Duration::MAX
    } else if every.length() >= Every::Hour.length() {
        100 * day
    } else {
        100 * every.length()
    }
}

/// The zone whose calendar the windows follow.
pub fn zone_of(config: &StreamConfig) -> Result<Zone, String> {
    Zone::named(config.time_zone())
}

/// Checks the windows and the zone of a stream of this `kind`, and gives the zone's name its usual
/// letter case.
pub(super) fn normalize(config: &mut StreamConfig, kind: StreamKind) -> Result<(), String> {
    if !config.time_zone().is_empty() {
        config.time_zone = Some(zone_of(config)?.name().to_owned());
    }
    let windows = config.window_list();
    if windows.len() > WINDOWS_MAX {
        return Err(format!("it lists more than {WINDOWS_MAX} windows"));
    }
    let mut listed = Vec::new();
    for window in windows {
        let every = WindowRule::of(window)?.every;
        if listed.contains(&every) {
            return Err(format!(
                "it lists the window {} twice",
                quoted(&window.every)
            ));
        }
        listed.push(every);
    }
    check_kind(config, kind)
}

/// Refuses windows and a zone in a stream whose `kind` cannot have them.
pub(super) fn check_kind(config: &StreamConfig, kind: StreamKind) -> Result<(), String> {
    let is_in_use = !config.window_list().is_empty() || !config.time_zone().is_empty();
    if is_in_use && !kind.has_counters() {
        return Err("windows and time_zone need allow_msg_counter, which is --counter".into());
    }
    if is_in_use && kind.has_portions() {
        return Err("windows and time_zone need the counter_mode single_leader".into());
    }
    Ok(())
}

/// The format of a stream's `windows`.
pub(super) fn window_list() -> Format<Windows> {
    let read_windows = |value: &Value| {
        let given: Vec<Map<String, Value>> = format::read(value, EXAMPLE)?;
        let list = given.iter().map(read_window).collect::<Result<_, _>>()?;
        Ok(Windows { list })
    };
    Format::new(Syntax::Windows, read_windows, |windows: &Windows| {
        windows.list.iter().map(window_to_json).collect()
    })
}

fn read_window(given: &Map<String, Value>) -> Result<Window, String> {
    let mut window = Window::default();
    for (name, value) in given {
        let field = match name.as_str() {
            "every" => &mut window.every,
            "keep" => &mut window.keep,
            _ => {
                return Err(format!(
                    "has the unknown field {}; it must be {EXAMPLE}",
                    quoted(name)
                ));
            }
        };
        *field = match value.as_u64() {
            // Like the other durations of a stream, these can be nanoseconds.
            Some(nanos @ 1..) => {
                humantime::format_duration(Duration::from_nanos(nanos)).to_string()
            }
            _ => format::read(value, EXAMPLE)?,
        };
    }
    Ok(window)
}

fn window_to_json(window: &Window) -> Value {
    let mut object = json!({ "every": window.every });
    if !window.keep.is_empty() {
        object["keep"] = json!(window.keep);
    }
    object
}
