//! The settings of a stream or a consumer, as flags and as a file.
//!
//! The flags are made from the core's declarations. Each is turned into the JSON of its setting, so
//! flags, files and the NATS port all go through one reader.

use std::{
    marker::PhantomData,
    path::{Path, PathBuf},
};

use anyhow::Context;
use clap::{Arg, ArgAction, ArgMatches, builder::PossibleValuesParser};
use serde_json::{Map, Value, json};
use tallystream_core::stream::settings::{
    Configuration, Flag, Setting, Syntax, json::parse_object,
};
use tallystream_proto::Level;

use super::input;
use crate::api::time;

const FILE_FLAG: &str = "config";

/// What the command line says about a configuration of type `C`.
pub struct SettingFlags<C> {
    file: Option<PathBuf>,
    /// The settings that flags have given, by their names in JSON.
    flags: Map<String, Value>,
    configuration: PhantomData<C>,
}

impl<C: Configuration> SettingFlags<C> {
    /// The settings in the file, if there is one, with `name` and the flags on top.
    pub fn given(self, name: Option<String>) -> anyhow::Result<Map<String, Value>> {
        let mut given = match &self.file {
            Some(path) => read_file(path)?,
            None => Map::new(),
        };
        let name = name.map(|name| ("name".to_owned(), name.into()));
        for (name, value) in name.into_iter().chain(self.flags) {
            for second in C::settings()
                .iter()
                .filter(|setting| setting.same_as == Some(&name))
            {
                given.shift_remove(second.name);
            }
            given.insert(name, value);
        }
        Ok(given)
    }
}

fn read_file(path: &Path) -> anyhow::Result<Map<String, Value>> {
    let flaw = || format!("{} is not a JSON object of settings", path.display());
    let object = parse_object(input::read_text(path)?.as_bytes())
        .with_context(flaw)?
        .with_context(flaw)?;
    // The file may be a whole info, a request, or the description in a backup of the `nats` tool.
    let is_wrapped = ["created", "state", "stream_name"]
        .iter()
        .any(|key| object.contains_key(*key));
    match object.get("config") {
        Some(Value::Object(inner)) if is_wrapped => Ok(inner.clone()),
        _ => Ok(object),
    }
}

fn flagged<C: Configuration>() -> impl Iterator<Item = (&'static Setting<C>, Flag)> {
    C::settings()
        .iter()
        .filter_map(|setting| Some((setting, setting.flag?)))
}

impl<C: Configuration> clap::Args for SettingFlags<C> {
    fn augment_args(command: clap::Command) -> clap::Command {
        let file = Arg::new(FILE_FLAG)
            .long(FILE_FLAG)
            .value_name("FILE.json")
            .value_parser(clap::value_parser!(PathBuf))
            .help("Settings in JetStream's JSON; flags win over them");
        let flags = flagged::<C>().map(|(setting, flag)| {
            let arg = Arg::new(flag.name)
                .long(flag.name)
                .aliases(flag.alias)
                .help(help(setting));
            with_syntax(arg, setting.syntax)
        });
        command.args(flags).arg(file).allow_negative_numbers(true)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl<C: Configuration> clap::FromArgMatches for SettingFlags<C> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Map::new();
        for (setting, flag) in flagged::<C>().filter(|(_, flag)| matches.contains_id(flag.name)) {
            match (setting.syntax, value_of(matches, flag.name, setting.syntax)) {
                // Where a consumer starts is three settings.
                (Syntax::Start(_), Value::Object(start)) => flags.extend(start),
                (_, value) => drop(flags.insert(setting.name.to_owned(), value)),
            }
            if let Some(switch) = flag.implies {
                flags.entry(switch).or_insert(true.into());
            }
        }
        Ok(Self {
            file: matches.get_one(FILE_FLAG).cloned(),
            flags,
            configuration: PhantomData,
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

fn help<C: Configuration>(setting: &Setting<C>) -> String {
    let mut help = setting.meaning.to_owned();
    help += match setting.syntax {
        Syntax::Sources => {
            ", each as `[LINK/]STREAM [FILTER [DEST]]`; may be repeated, and '' means none"
        }
        Syntax::Source => ", given as for --source",
        Syntax::Links | Syntax::Durations => "; '' means none",
        Syntax::Rewrite => ", as `[FILTER] DEST`; '' means none",
        Syntax::Windows => {
            ": second, minute, hour, day, week, month, year or a duration, with `:KEEP` for how \
             long its totals are kept, as in month:5y; may be repeated, and '' means none. An \
             edit replaces the whole list, and deletes the totals of a window that it leaves out"
        }
        Syntax::Start(_) => {
            ": all, last, new, subject (the last of each), a sequence, a time, or an age"
        }
        _ => "",
    };
    if setting.level() > Level::ONE {
        help += &format!("; needs level {}", setting.level());
    }
    let default = setting.default_in_words();
    if !default.is_empty() && setting.syntax != Syntax::Switch {
        help += &format!(" [default: {default}]");
    }
    help
}

/// Gives `arg` the parser for `syntax`. [`value_of`] takes out what that has parsed.
fn with_syntax(arg: Arg, syntax: Syntax) -> Arg {
    let list = |arg: Arg, value_name| {
        arg.value_name(value_name)
            .value_delimiter(',')
            .action(ArgAction::Append)
    };
    match syntax {
        Syntax::Switch => arg
            .value_name("BOOL")
            .num_args(0..=1)
            .require_equals(true)
            .default_missing_value("true")
            .value_parser(clap::value_parser!(bool)),
        Syntax::Text | Syntax::Json => arg.value_name("TEXT"),
        Syntax::Percent => arg.value_name("PERCENT"),
        Syntax::Count => arg.value_name("N").value_parser(clap::value_parser!(i64)),
        Syntax::Size => arg.value_name("SIZE").value_parser(input::bytes_limit),
        Syntax::Duration => arg.value_name("DURATION").value_parser(input::nanoseconds),
        Syntax::Durations => list(arg, "DURATION,DURATION").value_parser(optional_duration),
        Syntax::Rewrite => arg.value_name("REWRITE"),
        Syntax::Replicas => arg
            .value_name("N")
            .value_parser(input::node_count())
            .hide_possible_values(true),
        Syntax::Subjects => list(arg, "SUBJECT,SUBJECT"),
        Syntax::Links => list(arg, "LINK,LINK"),
        Syntax::Windows => list(arg, "EVERY[:KEEP]"),
        Syntax::Source => arg.value_name("SOURCE").value_parser(Upstream::parse),
        Syntax::Sources => arg
            .value_name("SOURCE")
            .value_parser(Upstream::parse)
            .action(ArgAction::Append),
        Syntax::OneOf(choices) => {
            let words = choices.iter().map(|(word, _)| *word);
            arg.value_name("CHOICE")
                .value_parser(PossibleValuesParser::new(words))
        }
        Syntax::Start(_) => arg.value_name("START").value_parser(parse_start),
    }
}

/// The JSON for what was given to the flag `id`.
fn value_of(matches: &ArgMatches, id: &str, syntax: Syntax) -> Value {
    let words = || matches.get_many::<String>(id).unwrap_or_default();
    let upstreams = || matches.get_many::<Upstream>(id).unwrap_or_default();
    match syntax {
        Syntax::Switch => json!(matches.get_one::<bool>(id)),
        Syntax::Text | Syntax::Json | Syntax::Percent | Syntax::Rewrite | Syntax::OneOf(_) => {
            json!(matches.get_one::<String>(id))
        }
        Syntax::Count | Syntax::Size | Syntax::Duration => json!(matches.get_one::<i64>(id)),
        Syntax::Durations => {
            let durations = matches.get_many::<Option<i64>>(id).unwrap_or_default();
            durations.flatten().copied().collect()
        }
        Syntax::Replicas => json!(matches.get_one::<u16>(id)),
        Syntax::Subjects => words().cloned().collect(),
        Syntax::Links => words().filter(|link| !link.is_empty()).cloned().collect(),
        Syntax::Windows => words()
            .filter(|window| !window.is_empty())
            .map(|window| window_json(window))
            .collect(),
        Syntax::Source => sources_json(upstreams()).pop().into(),
        Syntax::Sources => sources_json(upstreams()).into(),
        Syntax::Start(_) => json!(matches.get_one::<Value>(id)),
    }
}

/// Reads one item of a list of durations. An empty one stands for none.
fn optional_duration(text: &str) -> Result<Option<i64>, String> {
    if text.is_empty() {
        return Ok(None);
    }
    input::nanoseconds(text).map(Some)
}

/// The JSON for one `--window`.
fn window_json(text: &str) -> Value {
    match text.split_once(':') {
        Some((every, keep)) => json!({ "every": every, "keep": keep }),
        None => json!({ "every": text }),
    }
}

/// Reads `--deliver`, as an object with the three settings that say where a consumer starts.
fn parse_start(text: &str) -> Result<Value, &'static str> {
    let start = |policy: &str, seq: Option<u64>, time: Option<String>| {
        json!({
            "deliver_policy": policy,
            "opt_start_seq": seq,
            "opt_start_time": time,
        })
    };
    if let "all" | "last" | "new" = text {
        Ok(start(text, None, None))
    } else if let "subject" | "last-per-subject" | "last_per_subject" = text {
        Ok(start("last_per_subject", None, None))
    } else if let Ok(seq) = text.parse() {
        Ok(start("by_start_sequence", Some(seq), None))
    } else if let Ok(instant) = input::instant(text) {
        Ok(start("by_start_time", None, Some(time::format(instant))))
    } else {
        Err(
            "expected all, last, new, subject, a sequence, a time such as 2030-01-31T12:00:00Z or \
             an age such as 2h",
        )
    }
}

/// The words of one `--source` or `--mirror`. Those that were not given are empty.
#[derive(Clone)]
struct Upstream {
    /// `STREAM` or `LINK/STREAM`.
    label: String,
    filter: String,
    destination: String,
}

impl Upstream {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let mut words = text.split_whitespace();
        let mut next_word = || words.next().unwrap_or_default().to_owned();
        let upstream = Self {
            label: next_word(),
            filter: next_word(),
            destination: next_word(),
        };
        if words.next().is_some() {
            return Err("expected [LINK/]STREAM, and at most a filter and a destination");
        }
        Ok(upstream)
    }
}

/// A stream that is given more than once becomes one source with several transforms.
fn sources_json<'a>(upstreams: impl Iterator<Item = &'a Upstream>) -> Vec<Value> {
    let mut by_stream: Vec<Vec<&Upstream>> = Vec::new();
    for upstream in upstreams.filter(|upstream| !upstream.label.is_empty()) {
        match by_stream
            .iter_mut()
            .find(|same| same[0].label == upstream.label)
        {
            Some(same) => same.push(upstream),
            None => by_stream.push(vec![upstream]),
        }
    }
    by_stream.iter().map(|same| source_json(same)).collect()
}

/// The source for one or more `upstreams` that all name the same stream.
fn source_json(upstreams: &[&Upstream]) -> Value {
    let label = &upstreams[0].label;
    let (link, name) = label.split_once('/').unwrap_or(("", label));
    let transforms = match upstreams {
        [only] if only.filter.is_empty() => Vec::new(),
        _ => upstreams
            .iter()
            .map(|upstream| json!({ "src": upstream.filter, "dest": upstream.destination }))
            .collect(),
    };
    json!({ "name": name, "link": link, "subject_transforms": transforms })
}
