//! Takes each query to the part of the stream that can answer it.

use tallystream_proto::{
    peer::{
        Changes, ConsumerNames, ConsumerState, CounterAt, Digest, Follow, Gaps, Info, Keys,
        LastMessages, Latest, OpenHolds, Recount, RosterPage, Scan, Subjects, Sum, query::Kind,
    },
    v1::{StreamInfo, StreamState, SubjectState, WatchConsumerEventsRequest},
};

use super::{
    Seq,
    calls::{
        AwaitDeadLetters, AwaitDeliveries, CountMessages, Described, GetHold, GetPosition,
        NewestMessages, ReadKeyRange, ResumeFeed, StreamPosition, StreamQuery,
    },
    consumers::Consumers,
    context::Context,
    counters::message_at,
    kv,
    retention::Store,
    sourcing::Sourcing,
    state::Stream,
    sums,
};
use crate::machine::{
    Damage, Direction, Failure,
    calls::{Answer, Query, Reply, RowsDigest, no_such},
    digest,
};

/// Encodes the reply to a query of the kind `Q`, which must be of the type that is declared for
/// that.
fn answer_to<Q: StreamQuery>(reply: Q::Reply) -> Answer {
    reply.encode()
}

/// Answers a query, unless it has come to the wrong stream.
pub fn answer(stream: &mut Stream<'_>, query: &Query) -> Result<Answer, Failure> {
    stream.check_route(&query.routed_by)?;
    let mut answer = dispatch(stream, query)?;
    // Nodes of level 1 may look for these two in any answer.
    answer.last_seq = stream.store.messages.last_seq().0;
    answer.counters = stream.cx.kind.has_counters();
    Ok(answer)
}

fn dispatch(stream: &mut Stream<'_>, query: &Query) -> Result<Answer, Failure> {
    let Stream {
        cx,
        store,
        counters,
        holds,
        sourcing,
        ..
    } = stream;
    let Store {
        messages,
        consumers,
        meters,
        ..
    } = store;
    let seen = Seq(query.seen);
    let Some(kind) = &query.kind else {
        let position = StreamPosition {
            last_seq: messages.last_seq(),
            rows_level: cx.rows_level(),
        };
        return Ok(answer_to::<GetPosition>(position));
    };

    Ok(match kind {
        Kind::Info(request) => answer_to::<Info>(describe(cx, store, request)?),
        Kind::Digest(request) => answer_to::<Digest>(RowsDigest {
            digest: Some(digest::advance(&cx.draft, request)?),
        }),
        // An export needs the Raft log too, so the group answers it before it gets here.
        Kind::Export(_) => return Err(no_such("a stream", "query", Some(kind)).into()),

        Kind::Scan(scan) => answer_to::<Scan>(messages.scan(cx, scan, seen)?),
        Kind::Count(scan) => answer_to::<CountMessages>(messages.count_scan(&cx.draft, scan)?),
        Kind::Gaps(gaps) => {
            answer_to::<Gaps>(messages.gaps(&cx.draft, Seq(gaps.from), Seq(gaps.to))?)
        }
        Kind::LastMessages(request) => {
            let messages = messages.read_newest(&cx.draft, request.subjects.iter().map(Ok))?;
            answer_to::<LastMessages>(NewestMessages { messages })
        }
        Kind::Subjects(request) => {
            let add_parts = |state: &mut SubjectState| {
                counters.describe_parts(cx, state)?;
                meters.describe(cx, state)
            };
            answer_to::<Subjects>(messages.list_subjects(cx, request, add_parts)?)
        }
        Kind::Recount(request) => answer_to::<Recount>(counters.recount(cx, store, request)?),
        Kind::CounterAt(request) => answer_to::<CounterAt>(NewestMessages {
            messages: vec![message_at(cx, store, request)?],
        }),
        Kind::Sum(sum) => answer_to::<Sum>(sums::read_stretch(cx, store, sum)?),

        Kind::Hold(id) => answer_to::<GetHold>(holds.get(cx, store, id)?),
        Kind::OpenHolds(request) => answer_to::<OpenHolds>(holds.list(cx, store, request)?),

        Kind::Latest(request) => {
            answer_to::<Latest>(kv::latest_entries(&cx.draft, messages, request)?)
        }
        Kind::Keys(request) => answer_to::<Keys>(kv::live_keys(cx, store, request)?),
        Kind::Entries(request) => {
            answer_to::<ReadKeyRange>(kv::range::read(cx, messages, request)?)
        }
        Kind::Changes(request) => {
            answer_to::<Changes>(kv::watch::read(cx, messages, request, seen)?)
        }

        Kind::Consumer(request) => {
            answer_to::<ConsumerState>(consumers.describe(cx, messages, request)?)
        }
        Kind::ConsumerNames(request) => {
            answer_to::<ConsumerNames>(Consumers::list_names(&cx.draft, request)?)
        }
        Kind::Roster(request) => answer_to::<RosterPage>(consumers.list_settings(cx, request)?),
        Kind::Readiness(consumer) => {
            answer_to::<AwaitDeliveries>(consumers.readiness(cx, messages, consumer, seen)?)
        }
        Kind::Events(request) => {
            answer_to::<WatchConsumerEventsRequest>(consumers.events(cx, messages, request)?)
        }
        Kind::DeadLetters(consumer) => {
            answer_to::<AwaitDeadLetters>(consumers.dead_letters(cx, messages, consumer)?)
        }

        Kind::Follow(request) => {
            answer_to::<Follow>(sourcing.follow(cx, messages, counters, request, seen)?)
        }
        Kind::Resume(feed) => answer_to::<ResumeFeed>(Sourcing::resume(cx, feed)?),
    })
}

/// Describes the stream as far as its rows can. The node adds its replicas and its id.
fn describe(cx: &Context<'_>, store: &mut Store, request: &Info) -> Result<Described, Damage> {
    let followers = store.describe_followers(cx)?;
    let messages = &mut store.messages;
    let first_time = messages.time_near(&cx.draft, messages.first_seq(), Direction::Forward)?;
    let last_time = messages.time_near(&cx.draft, messages.last_seq(), Direction::Backward)?;
    let info = StreamInfo {
        config: Some(cx.config.clone()),
        state: Some(StreamState {
            consumer_count: store.consumers.count(),
            ..messages.state()
        }),
        sources: Sourcing::describe_feeds(cx, &request.other_nodes)?,
        followers,
        warnings: Sourcing::double_counts(cx)?,
        first_time_unix_nanos: first_time.0,
        last_time_unix_nanos: last_time.0,
        closed_before_unix_nanos: store.meters.closed_before().0,
        ..StreamInfo::default()
    };
    Ok(Described { info })
}
