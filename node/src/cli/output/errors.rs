//! How a failure is reported.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use serde_json::json;
use tallystream_client::Reason;

const OUTCOME_UNKNOWN_STATUS: u8 = 3;

pub fn report_failure(error: &anyhow::Error, as_json: bool) -> ExitCode {
    // As in `tally counter ls | head`: the reader has all that it wants.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let refusal = error.downcast_ref::<tallystream_client::Error>();
    let is_unknown = refusal.is_some_and(tallystream_client::Error::is_outcome_unknown);
    let (message, hint) = (format!("{error:#}"), refusal.and_then(hint));
    let report = if as_json {
        let mut fields = json!({ "message": message });
        if let Some(refusal) = refusal {
            fields["reason"] = refusal.reason().name().into();
            fields["outcome"] = if is_unknown { "unknown" } else { "not_applied" }.into();
        }
        for (name, value) in [
            (
                "err_code",
                json!(refusal.and_then(|error| error.err_code())),
            ),
            (
                "val",
                json!(
                    refusal
                        .and_then(|error| error.val())
                        .map(|val| val.to_string())
                ),
            ),
            ("hint", json!(hint)),
        ] {
            if !value.is_null() {
                fields[name] = value;
            }
        }
        json!({ "error": fields }).to_string()
    } else {
        format!(
            "error: {message}{}",
            hint.map(|hint| format!("\n{hint}")).unwrap_or_default()
        )
    };
    let _ = writeln!(io::stderr(), "{report}");
    if is_unknown {
        OUTCOME_UNKNOWN_STATUS.into()
    } else {
        ExitCode::FAILURE
    }
}

fn hint(error: &tallystream_client::Error) -> Option<&'static str> {
    Some(match error.reason() {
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
        Reason::IdReused => {
            "Nothing was changed. A retry has to repeat the first write, and any other needs a new \
             id."
        }
        Reason::InvalidStreamConfig
            if error
                .cause()
                .message
                .contains("duplicate_window cannot exceed") =>
        {
            "Nothing was changed. Give a shorter --dupe-window too, or a longer --max-age."
        }
        Reason::NoStreamForSubject if error.cause().message.starts_with("stream ") => {
            "Leave out --stream to use the stream that covers it; `tally stream ls` lists their \
             subjects."
        }
        Reason::NoStreamForSubject => {
            "Make one with `tally stream add NAME --subjects 'PATTERN' [--counter]`."
        }
        Reason::StreamNotFound | Reason::SubjectsOverlap => {
            "`tally stream ls` lists the streams, and `tally kv ls` the buckets."
        }
        Reason::StreamNameInUse if error.cause().message.contains(" restore") => {
            "Nothing was changed."
        }
        Reason::StreamNameInUse => "Change it with `tally stream edit`, or choose another name.",
        Reason::CounterNotFound => {
            "A counter exists from its first increment; `tally counter ls` lists them."
        }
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
        Reason::WrongLastSequence => {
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
    })
}
