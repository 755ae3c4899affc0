//! The flags and arguments that describe increments, which `tally counter` and `tally hold` share.

use clap::{Arg, ArgAction, ArgMatches};
use tallystream_client::{AddOptions, BigInt, Client, Counters, Header};
use tallystream_core::stream::number::Number;
use tallystream_proto::header;

use crate::cli::input;

/// The help for a list of [`Increment`]s.
pub const INCREMENTS_HELP: &str = "\
    The flags apply to each. One can also have terms of its own, as further words in its \
    argument: 'usage.acme=1 limit=100/minute rate=5/1s min=0 max=9 time=2026-01-31T12:00:00Z'";

// The stream in which a command looks for its counters.
#[derive(clap::Args)]
pub struct Scope {
    /// The stream [default: the one that covers the subject]
    #[arg(long, value_name = "NAME")]
    stream: Option<String>,
}

impl Scope {
    pub fn counters(&self, client: &Client) -> Counters {
        client
            .counters()
            .in_stream(self.stream.clone().unwrap_or_default())
    }
}

// The bounds, limits, time and headers that go with an increment.
#[derive(clap::Args)]
pub struct Terms {
    /// Refuse to leave a counter below this; in a transfer, the one that gives
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = parse_number)]
    min: Option<BigInt>,
    /// Refuse to leave a counter above this; in a transfer, the one that takes
    #[arg(long, value_name = "N", allow_negative_numbers = true, value_parser = parse_number)]
    max: Option<BigInt>,
    #[command(flatten)]
    limits: LimitFlags,
    /// Count in the windows of this time, such as 2026-01-31T12:00:00Z [default: now]
    #[arg(long, value_name = "TIME")]
    time: Option<String>,
    /// A header to store with the increment; may be repeated
    #[arg(short = 'H', long = "header", value_name = "Name:value", value_parser = input::header)]
    headers: Vec<Header>,
}

impl From<Terms> for AddOptions {
    fn from(terms: Terms) -> Self {
        let mut options = Self::default();
        options.min = terms.min;
        options.max = terms.max;
        options.headers = terms.headers;
        options.headers.extend(terms.limits.0);
        match terms.time {
            Some(time) => options.header(header::TIME, time),
            None => options,
        }
    }
}

/// Each `--limit` and `--rate` as its header, in the order given. Clap's derive would keep the two
/// apart.
struct LimitFlags(Vec<Header>);

impl clap::Args for LimitFlags {
    fn augment_args(command: clap::Command) -> clap::Command {
        let flag = |name| Arg::new(name).long(name).action(ArgAction::Append);
        let limit = flag("limit").value_name("MAX/WINDOW").help(
            "Refuse to take a total above MAX, as in 100/minute or \
             10000/since:2026-01-17; may be repeated",
        );
        let rate = flag("rate").value_name("COUNT/PERIOD[:BURST]").help(
            "Refuse to take more than a token bucket holds, as in 5/1m or 5/1m:10; may be repeated",
        );
        command.arg(limit).arg(rate)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for LimitFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut given = Vec::new();
        for (flag, name) in [("limit", header::LIMIT), ("rate", header::RATE)] {
            let places = matches.indices_of(flag).into_iter().flatten();
            let values = matches.get_many::<String>(flag).unwrap_or_default();
            given.extend(places.zip(values.map(|value| Header::new(name, value))));
        }
        given.sort_by_key(|(place, _)| *place);
        Ok(Self(given.into_iter().map(|(_, header)| header).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

pub fn parse_number(text: &str) -> Result<BigInt, String> {
    match Number::parse_amount(text) {
        Ok(number) => Ok(number.into()),
        Err(_) if text.contains('.') => {
            Err("expected a whole number; count in the smallest unit".to_owned())
        }
        Err(_) => Err("expected a whole number".to_owned()),
    }
}

pub fn parse_amount(text: &str) -> Result<(String, BigInt), String> {
    let (subject, amount) = text.rsplit_once('=').ok_or("expected SUBJECT=AMOUNT")?;
    Ok((subject.to_owned(), parse_number(amount)?))
}

/// One of several increments, with the terms that only it has.
#[derive(Clone)]
pub struct Increment {
    subject: String,
    amount: BigInt,
    own_terms: AddOptions,
}

impl Increment {
    /// Reads `SUBJECT=AMOUNT`, and any further words. A subject has no white space.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut words = text.split_whitespace();
        let first_word = words.next().unwrap_or_default();
        let (subject, amount) = parse_amount(first_word).map_err(|flaw| {
            if matches!(
                first_word.split_once('='),
                Some(("limit" | "rate" | "time", _))
            ) {
                "quote a term together with its increment, as in 'usage.acme=1 limit=5/day'".into()
            } else {
                flaw
            }
        })?;
        let mut own_terms = AddOptions::default();
        for word in words {
            own_terms = match word.split_once('=') {
                Some(("min", bound)) if own_terms.min.is_none() => {
                    own_terms.min(parse_number(bound)?)
                }
                Some(("max", bound)) if own_terms.max.is_none() => {
                    own_terms.max(parse_number(bound)?)
                }
                Some(("limit", limit)) => own_terms.limit(limit),
                Some(("rate", rate)) => own_terms.rate(rate),
                Some(("time", time)) => own_terms.header(header::TIME, time),
                _ => {
                    return Err(format!(
                        "expected limit=, rate=, time=, or one min= and one max=, and not {word:?}"
                    ));
                }
            };
        }
        Ok(Self {
            subject,
            amount,
            own_terms,
        })
    }

    /// The increment as the client takes it. It has to pass both its own terms and the `shared`
    /// ones, and its own time wins.
    pub fn with(self, shared: &AddOptions) -> (String, BigInt, AddOptions) {
        let own = self.own_terms;
        let mut options = shared.clone();
        options.min = options.min.into_iter().chain(own.min).max();
        options.max = options.max.into_iter().chain(own.max).min();
        if own.headers.iter().any(|given| given.name == header::TIME) {
            options.headers.retain(|given| given.name != header::TIME);
        }
        options.headers.extend(own.headers);
        (self.subject, self.amount, options)
    }
}
