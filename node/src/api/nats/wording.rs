//! nats-server's words and statuses for errors.
//!
//! Clients and their users' programs compare descriptions letter for letter, so this port gives
//! nats-server's wherever that has fixed ones. The other front ends keep the core's messages, which
//! say more.

use tallystream_proto::v1::{Error, Reason};

/// An error as nats-server gives it.
pub struct Wording {
    pub code: u32,
    pub description: String,
}

/// The status and the description that go with each of these numbers.
#[rustfmt::skip]
const BY_NUMBER: &[(u32, u32, &str)] = &[
    (10014, 404, "consumer not found"),
    (10017, 400, "consumer name in subject does not match durable name in request"),
    (10026, 400, "maximum consumers limit reached"),
    (10027, 400, "maximum number of streams reached"),
    (10037, 404, "no message found"),
    (10054, 400, "message size exceeds maximum allowed"),
    (10056, 400, "stream name in subject does not match request"),
    (10058, 400, "stream name already in use with a different configuration"),
    (10059, 404, "stream not found"),
    (10060, 400, "expected stream does not match"),
    (10065, 400, "subjects overlap with an existing stream"),
    (10080, 400, "consumer in push mode can not set max waiting"),
    (10083, 400, "consumer idle heartbeat needs to be >= 100ms"),
    (10088, 400, "consumer idle heartbeat requires a push based consumer"),
    (10089, 400, "consumer flow control requires a push based consumer"),
    (10098, 400, "workqueue stream requires explicit ack"),
    (10099, 400, "multiple non-filtered consumers not allowed on workqueue stream"),
    (10100, 400, "filtered consumer not unique on workqueue stream"),
    (10101, 400, "consumer must be deliver all on workqueue stream"),
    (10108, 400, "consumer with flow control also needs heartbeats"),
    (10109, 400, "invalid operation on sealed stream"),
    (10112, 400, "invalid push consumer deliver subject"),
    (10116, 400, "max deliver is required to be > length of backoff values"),
    (10126, 400, "consumer config replica count exceeds parent stream"),
    (10131, 400, "Consumer create request did not match filtered subject from create subject"),
    (10136, 400, "consumer cannot have both FilterSubject and FilterSubjects specified"),
    (10138, 400, "consumer subject filters cannot overlap"),
    (10139, 400, "consumer filter in FilterSubjects cannot be empty"),
    (10143, 400, "stream mirrors can not have first sequence configured"),
    (10147, 400, "source filters can not overlap"),
    (10148, 400, "consumer already exists"),
    (10149, 400, "consumer does not exist"),
    (10152, 400, "mirror subject filters can not overlap"),
    (10165, 400, "invalid per-message TTL"),
    (10166, 400, "per-message TTL is disabled"),
    (10168, 400, "message counters is disabled"),
    (10169, 400, "message counter increment is missing"),
    (10170, 400, "message counter has payload"),
    (10171, 400, "message counter increment is invalid"),
    (10173, 400, "stream mirrors can not also calculate counters"),
    (10175, 400, "atomic publish sequence is missing"),
    (10176, 400, "atomic publish batch is incomplete"),
    (10179, 400, "atomic publish batch ID is invalid"),
    (10184, 400, "consumer backoff needs to be positive"),
    (10185, 412, "JetStream minimum api level required"),
    (10188, 400, "message schedules is disabled"),
    (10193, 400, "missing sequence for expected last sequence per subject"),
    (10200, 400, "atomic publish batch commit is invalid"),
    (10201, 400, "atomic publish batch contains duplicate message id"),
];

/// Under these numbers nats-server has several descriptions. Each row has a phrase by which the
/// core's message is known, and the description for it. A `{}` stands for what follows the phrase.
#[rustfmt::skip]
const BY_PHRASE: &[(u32, u32, &str, &str)] = &[
    (10012, 500, "where it starts cannot be changed", "deliver policy can not be updated"),
    (10012, 500, "ack_policy cannot be changed", "ack policy can not be updated"),
    (10012, 500, "replay_policy cannot be changed", "replay policy can not be updated"),
    (10052, 500, "discard_new_per_subject needs",
        "discard new per subject requires discard new policy to be set"),
    (10052, 500, "allow_msg_ttl cannot be switched off", "message TTL status can not be disabled"),
    (10052, 500, "persist_mode cannot be changed",
        "stream configuration update can not change persist mode"),
    (10052, 500, "storage cannot be changed",
        "stream configuration update can not change storage type"),
    (10052, 500, "sealed cannot be lifted",
        "stream configuration update can not unseal a sealed stream"),
    (10052, 500, "only an edit can seal", "stream configuration for create can not be sealed"),
    (10052, 500, "republish forms a cycle",
        "stream configuration for republish destination forms a cycle"),
    (10052, 500, "only a mirror can have mirror_direct",
        "stream has no mirror but does have mirror direct"),
    (10057, 500, "has deny_delete", "message delete not permitted"),
    (10077, 503, "is full: maximum ", "maximum {}"),
    (10110, 500, "has deny_purge", "stream purge not permitted"),
    (10111, 500, "does not have allow_rollup_hdrs", "rollup not permitted"),
    (10121, 400, "the stream's limit of ", "consumer max ack pending exceeds system limit of {}"),
    (10153, 400, "the stream's limit of ",
        "consumer inactive threshold exceeds system limit of {}"),
];

/// nats-server's form of `error`, if it has one that differs from the core's.
pub fn of(error: &Error) -> Option<Wording> {
    let wording = |code: u32, description: &str| {
        Some(Wording {
            code,
            description: description.to_owned(),
        })
    };
    let message = error.message.as_str();

    for &(number, code, description) in BY_NUMBER {
        if number == error.err_code {
            return wording(code, description);
        }
    }
    for &(number, code, phrase, description) in BY_PHRASE {
        if number == error.err_code
            && let Some((_, rest)) = message.split_once(phrase)
        {
            return wording(code, &description.replace("{}", rest));
        }
    }
    match error.reason() {
        // Programs read the sequence or the id from the end of these.
        Reason::WrongLastSequence => wording(400, message.split(';').next()?),
        Reason::WrongLastMsgId => {
            let (start, id) = message.strip_suffix('"')?.split_once('"')?;
            wording(400, &format!("{start}{id}"))
        }
        _ => None,
    }
}
