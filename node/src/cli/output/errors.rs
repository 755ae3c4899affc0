//! How a failure is reported: its message, a hint at what to do, and the exit status.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use serde_json::{Value, json};
use tallystream_client::{Error as ClientError, Reason};

use crate::api::views::errors::ErrorDetails;

/// The exit status of a command that may or may not have taken effect.
const OUTCOME_UNKNOWN_STATUS: u8 = 3;

/// Prints `error` on standard error, and returns the exit status for it.
pub fn report_failure(error: &anyhow::Error, as_json: bool) -> ExitCode {
    // As in `tally counter ls | head`, the reader has all that it wants.
    if is_broken_pipe(error) {
        return ExitCode::SUCCESS;
    }

    let message = format!("{error:#}");
    let client_error = error.downcast_ref::<ClientError>();
    let report = if as_json {
        error_json(&message, client_error).to_string()
    } else {
        error_text(&message, client_error)
    };
    let _ = writeln!(io::stderr(), "{report}");

    if client_error.is_some_and(ClientError::is_outcome_unknown) {
        OUTCOME_UNKNOWN_STATUS.into()
    } else {
        ExitCode::FAILURE
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    let io_error = error.downcast_ref::<io::Error>();
    io_error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

fn error_text(message: &str, client_error: Option<&ClientError>) -> String {
    match client_error.and_then(hint) {
        Some(hint) => format!("error: {message}\n{hint}"),
        None => format!("error: {message}"),
    }
}

fn error_json(message: &str, client_error: Option<&ClientError>) -> Value {
    let mut fields = json!({ "message": message });

    if let Some(error) = client_error {
        let outcome = if error.is_outcome_unknown() {
            "unknown"
        } else {
            "not_applied"
        };
        fields["reason"] = error.reason().name().into();
        fields["outcome"] = outcome.into();
        if let Some(err_code) = error.err_code() {
            fields["err_code"] = err_code.into();
        }
        ErrorDetails::from(error.cause()).add_to(&mut fields);
        if let Some(hint) = hint(error) {
            fields["hint"] = hint.into();
        }
    }

    json!({ "error": fields })
}

/// What the user can do about `error`, in terms of commands and flags.
fn hint(error: &ClientError) -> Option<&'static str> {
    let message = &error.cause().message;
    let hint = match error.reason() {
        _ if error.is_outcome_unknown() => {
            "It may have taken effect. Check before you repeat it, unless it had an id."
        }
        Reason::Unavailable => {
            "Nothing was changed. Check --server, --tls-ca and `tally cluster status`, or start a \
             node with `tally serve`."
        }
        Reason::Overloaded => "Nothing was changed. Try again later.",
        Reason::UpgradeRequired => {
            "Nothing was changed. `tally cluster status` shows the levels, and `tally cluster \
             upgrade` raises the cluster's."
        }
        Reason::Unsupported => "`tally cluster status` shows the release of each node.",
        Reason::IdRequired => "Give it an id, with --msg-id or `-H Nats-Msg-Id:ID`.",
        Reason::IdReused if message.contains("the import ") => {
            "Give other rows another --import-id."
        }
        Reason::IdReused if message.starts_with("line ") => "Give that row an id of its own.",
        Reason::IdReused => {
            "Nothing was changed. A retry has to repeat the first write, and any other needs a new \
             id."
        }
        Reason::BadRequest if message.ends_with("name the one that is meant") => {
            "Give it with --stream."
        }
        Reason::InvalidStreamConfig if message.contains("duplicate_window cannot exceed") => {
            "Nothing was changed. Give a shorter --dupe-window too, or a longer --max-age."
        }
        Reason::NoStreamForSubject if message.starts_with("stream ") => {
            "Leave out --stream to use the stream that covers it; `tally stream ls` lists their \
             subjects."
        }
        Reason::NoStreamForSubject => {
            "Make one with `tally stream add NAME --subjects 'PATTERN' [--counter]`."
        }
        Reason::StreamNotFound | Reason::SubjectsOverlap => {
            "`tally stream ls` lists the streams, and `tally kv ls` the buckets."
        }
        Reason::StreamNameInUse if message.contains(" restore") => "Nothing was changed.",
        Reason::StreamNameInUse => "Change it with `tally stream edit`, or choose another name.",
        Reason::CounterNotFound => {
            "A counter exists from its first increment; `tally counter ls` lists them."
        }
        Reason::HoldNotFound | Reason::CounterHeld => {
            "`tally hold ls STREAM` lists the open holds."
        }
        Reason::IncrementInvalid if message.contains("window") => {
            "`tally stream info NAME` shows the windows, and `tally stream edit NAME --window …` \
             sets them."
        }
        Reason::PeriodClosed => "Count it at a time that is still open, or without a time.",
        Reason::IncrementsGone => "`tally counter sum --from TIME` reads the totals that are kept.",
        Reason::MessageNotFound => "`tally stream view NAME` lists the messages.",
        Reason::CountersDisabled => "Counters need a stream that was made with `--counter`.",
        Reason::IncrementMissing | Reason::IncrementWithBody => {
            "Use `tally counter incr SUBJECT [AMOUNT]`."
        }
        Reason::StoreRefused => {
            "Raise its limits with `tally stream edit`, or make room with `tally stream purge`."
        }
        Reason::ConsumerNotFound | Reason::TooManyConsumers => {
            "`tally consumer ls STREAM` lists the consumers."
        }
        Reason::ConsumerExists => "Change it with `tally consumer edit`, or choose another name.",
        Reason::KeyNotFound => "`tally kv ls BUCKET` lists the keys.",
        Reason::WrongLastSequence | Reason::WrongValue => {
            "Nothing was changed. Read the present value, and decide again."
        }
        Reason::LinkNotFound => {
            "Make one with `tally link add NAME --to ADDR,ADDR`; `tally link ls` lists them."
        }
        Reason::NodeNotFound | Reason::NodeChangeRefused => {
            "Nothing was changed. `tally cluster status` shows the nodes."
        }
        Reason::Unauthenticated => "Give a token in TALLY_TOKEN, or with --token-file.",
        Reason::PermissionDenied | Reason::TokenNotFound | Reason::TokenExists => {
            "`tally token ls` shows an admin the tokens."
        }
        Reason::Undecodable => "Check --secret-file, --encrypt-keys and --base64-keys.",
        Reason::InvalidBackup => "Nothing was restored.",
        Reason::BackupInterrupted => "No file was written. Try again.",
        Reason::LinkExists => "Give it the new addresses with --replace, or choose another name.",
        _ => return None,
    };
    Some(hint)
}
