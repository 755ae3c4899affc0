//! The one service behind every front end.
//!
//! Each operation is written once, as a method of [`Service`], so gRPC, NATS and HTTP callers get
//! the same checks and the same answers. The service finds the stream that a request is about,
//! checks the caller's rights, and puts the request to that stream's group. It leaves wire formats
//! to `api`, the search for a leader to `cluster`, and the answer itself to the core.
//!
//! # From a front end to a group
//!
//! 1. The front end holds a [`Node`], and calls [`Node::service`] with the secret that its client
//!    has shown. It gets a [`Service`] that has this caller's rights.
//! 2. It calls an operation, such as [`Service::increment`]. These are in `operations`.
//! 3. The operation names its stream with a `Target`: a name, a subject or a producer.
//!    `Service::on_stream` looks that up in this node's catalog, and checks the caller's right.
//! 4. The operation makes a *command* to change the stream, or a *query* to read it.
//!    `Service::submit_as` hands a command to the router, and `Service::read` a query.
//!    `Service::change` and `Service::ask` do steps 3 and 4 in one call. A single write without a
//!    producer first passes through `batching`, where it shares a command with others.
//! 5. The router takes the request to the group's leader, on this node or on another, and brings
//!    back the reply. A stale query may be answered by any replica.
//!
//! The catalog may lag behind the metadata. That is safe, because a group refuses a request if its
//! stream has been deleted or has given up the subject. Step 3 is then repeated with a fresh
//! catalog. What concerns the cluster itself, such as the list of streams, goes to the metadata
//! group through `Service::change_metadata`.
//!
//! An error tells the caller whether its request was not applied, or whether that is unknown. An
//! operation of several steps keeps this true with `harmless` and `unfinished`.
//!
//! # The other parts
//!
//! | Part | Job |
//! |---|---|
//! | `rights`, `posting`, `setting_rights` | Who is calling, and what they may do |
//! | `reading` | One reader of a consumer |
//! | `bus` | Plain subscriptions across the cluster |
//! | `leading` | Running background work for each stream that this node leads |
//! | `push` | Push consumers, events and republished messages, which are posted to the bus |
//! | `dead_letters` | Moving failed messages to another stream, and back |
//! | `feeds` | Moving data to the streams that follow others |
//! | `backups` | Writing and restoring backups |
//! | `vitals` | The node's condition, for monitors |

pub mod backups;
mod batching;
mod bus;
mod dead_letters;
mod feeds;
mod leading;
mod node;
mod operations;
mod posting;
mod push;
mod reading;
pub mod rights;
mod setting_rights;
mod target;
mod vitals;

use std::{sync::Arc, time::Duration};

use tallystream_core::{
    machine::calls::Reply,
    stream::calls::{GetPosition, StreamCommand, StreamPosition, StreamQuery},
};
use tallystream_proto::{
    Level,
    peer::{Answer, Command},
    v1::{Error, Producer, Reason, Retention, Right},
};

use self::{batching::merged::MergedWrites, rights::Caller, target::Target};
pub use self::{
    batching::{
        lanes::{Lane, Lanes},
        ordered::{OrderedWrites, Responder, Submission},
    },
    bus::{Bus, Post, RelayServer, Sink, Subscription, keep_relaying},
    feeds::Followers,
    node::{Node, NodeSettings},
    posting::Writable,
    push::{
        PushFormat, StreamAction,
        pusher::{CONTROL_PREFIX, post_for},
    },
    reading::ConsumerReader,
    vitals::{ReplicaVitals, Vitals},
};
use crate::{
    budget::Pool,
    cluster::{
        Question,
        membership::Membership,
        metadata::calls::{MetadataCommand, RemoveStream},
        routing::{
            catalog::{Catalog, Stream},
            router::{Route, Router},
        },
    },
    environment::Environment,
    storage::GroupId,
};

/// How many times a call looks up its stream, at most, before it reports that there is none.
const LOOKUPS_MAX: usize = 3;

/// Every operation, on behalf of one caller. It is cheap to clone.
#[derive(Clone)]
pub struct Service {
    router: Arc<Router>,
    shared: Arc<Shared>,
    /// How long each step may wait for a leader.
    patience: Duration,
    caller: Caller,
}

/// What all calls on one node share, beside the router.
struct Shared {
    membership: Arc<Membership>,
    bus: Arc<Bus>,
    merged_writes: MergedWrites,
    sum_memory: Pool,
}

impl Service {
    /// The service with every right. It waits for no leader until it is given some patience.
    pub fn new(membership: Arc<Membership>, bus: Arc<Bus>) -> Self {
        let router = Arc::clone(&membership.router);
        let shared = Arc::new(Shared {
            membership,
            bus,
            merged_writes: MergedWrites::default(),
            sum_memory: Pool::new(operations::sums::SUMS_BYTES_MAX),
        });
        Self {
            router,
            shared,
            patience: Duration::ZERO,
            caller: Caller::Trusted,
        }
    }

    /// The same service, in which each step may wait `patience` for a leader.
    pub fn with_patience(&self, patience: Duration) -> Self {
        Self {
            patience,
            ..self.clone()
        }
    }

    /// The same service, with the rights of `caller`.
    pub fn with_caller(&self, caller: Caller) -> Self {
        Self {
            caller,
            ..self.clone()
        }
    }

    pub fn membership(&self) -> &Membership {
        &self.shared.membership
    }

    pub fn env(&self) -> &Environment {
        self.router.groups.env()
    }

    /// Whose rights apply to the calls.
    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    /// Whether the fields of level 2 may be sent to other nodes.
    pub fn may_send_level_two(&self) -> bool {
        self.router.groups.levels.pledged() >= Level::TWO
    }

    /// Refuses `feature` while a leader may be of a release that does not know it.
    fn require_level_two(&self, feature: &str) -> Result<(), Error> {
        self.router
            .groups
            .levels
            .pledged()
            .require(Level::TWO, feature)
    }

    pub fn bus(&self) -> &Arc<Bus> {
        &self.shared.bus
    }

    /// This node's catalog as it is. It may lag behind the metadata.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.router.catalog()
    }

    /// The catalog, with all that was committed before this call.
    pub async fn refresh(&self) -> Result<Arc<Catalog>, Error> {
        self.router.refresh(self.patience).await
    }

    /// Runs `work` on the stream that `target` names, if the caller has `right` to it.
    ///
    /// The local catalog is tried first, which is safe because a stream's group knows when it has
    /// been deleted or has given up a subject. In those cases `work` may run again, on the stream
    /// that a fresh catalog gives.
    async fn on_stream<T, F>(
        &self,
        right: Right,
        target: Target<'_>,
        work: impl Fn(Arc<Stream>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        target.check()?;
        // A caller without the right must not even learn whether the stream exists.
        if let Target::Name(name) = target {
            self.caller.check(right, name)?;
        }

        for lookup in 0..LOOKUPS_MAX {
            let may_lag = lookup == 0;
            let catalog = if may_lag {
                self.router.catalog()
            } else {
                self.refresh().await?
            };
            let stream = match target.find(&catalog) {
                Some(stream) => stream,
                None if may_lag => continue,
                None => break,
            };
            self.caller.check(right, stream.name())?;

            let stream_id = stream.id();
            match work(stream).await {
                // A deletion marks the stream and then unlists it. The node that marked this one
                // may have died before the second step.
                Err(error) if error.reason() == Reason::StreamNotFound => {
                    self.unlist(stream_id).await.map_err(harmless)?;
                }
                Err(error) if error.reason() == Reason::NoStreamForSubject && may_lag => {}
                result => return result,
            }
        }
        Err(target.missing())
    }

    /// The stream that `target` names, as the catalog has it. Its group is not asked.
    async fn find_stream(&self, right: Right, target: Target<'_>) -> Result<Arc<Stream>, Error> {
        self.on_stream(right, target, |stream| async { Ok(stream) })
            .await
    }

    /// Takes a stream out of the metadata.
    async fn unlist(&self, stream_id: GroupId) -> Result<(), Error> {
        self.change_metadata(RemoveStream { stream_id }).await
    }

    /// Takes `command` to the metadata group.
    async fn change_metadata<C: MetadataCommand>(&self, command: C) -> Result<C::Reply, Error> {
        self.caller.check_not_revoked()?;
        self.router.change_metadata(command, self.patience).await
    }

    /// Takes `command` to the stream behind `route`.
    async fn submit<C: StreamCommand>(
        &self,
        route: &Arc<Route>,
        command: C,
    ) -> Result<C::Reply, Error> {
        self.submit_as(route, None, String::new(), command).await
    }

    /// As [`Self::submit`], under a producer. A stream that was found by a subject has to confirm
    /// that subject, which is `routed_by`.
    async fn submit_as<C: StreamCommand>(
        &self,
        route: &Arc<Route>,
        producer: Option<Producer>,
        routed_by: String,
        command: C,
    ) -> Result<C::Reply, Error> {
        self.caller.check_not_revoked()?;
        let command = Command {
            producer,
            routed_by,
            ..command.into_command()
        };
        let (outcome, _) = self
            .router
            .submit(route, command.into(), self.patience)
            .await?;
        Reply::decode(outcome)
    }

    /// Runs a command on the stream that `target` names, or on the producer's if there is one.
    /// Returns that stream with the reply.
    async fn change<C: StreamCommand + Clone>(
        &self,
        right: Right,
        target: Target<'_>,
        producer: Option<Producer>,
        command: C,
    ) -> Result<(Arc<Stream>, C::Reply), Error> {
        target.check()?;

        let command = &command;
        let work = |stream: Arc<Stream>| async move {
            if let Target::Name(name) = target
                && name != stream.name()
            {
                let message = format!("the producer belongs to stream {}", stream.name());
                return Err(Reason::BadRequest.because(message));
            }
            // Beside dry runs, only consumers' commands ask for no more than the right to read, and
            // some streams need more for those.
            if right == Right::Read {
                self.check_may_consume(&stream)?;
            }

            let route = stream.route_for(producer);
            let reply = self
                .submit_as(&route, producer, target.routed_by(), command.clone())
                .await?;
            Ok((stream, reply))
        };
        self.on_stream(right, target.unless_producer(producer), work)
            .await
    }

    /// Puts `question` to the group of `stream`.
    async fn read<R: Reply<Answer>>(
        &self,
        stream: &Stream,
        question: &Question<R>,
    ) -> Result<R, Error> {
        self.read_at(&stream.route, question).await
    }

    /// Puts `question` to the group behind `route`, and withholds the reply if the caller's token
    /// has been revoked. Every watch and reader comes through here again and again, so a revocation
    /// ends them.
    async fn read_at<R: Reply<Answer>>(
        &self,
        route: &Route,
        question: &Question<R>,
    ) -> Result<R, Error> {
        let reply = self.router.read(route, question, self.patience).await;
        self.caller.check_not_revoked()?;
        reply
    }

    /// Checks that the caller may work with the consumers of `stream`. The right to read is enough,
    /// unless the stream's retention lets consumers decide which messages it keeps.
    fn check_may_consume(&self, stream: &Stream) -> Result<(), Error> {
        let retention = stream
            .record
            .config
            .as_ref()
            .map(|config| config.retention());
        let right = match retention {
            Some(Retention::Limits) => Right::Read,
            _ => Right::Write,
        };
        self.caller.check(right, stream.name())
    }

    /// Checks that the caller may fetch and acknowledge in `stream`. This is for a front end that
    /// then does those for many callers at once.
    pub async fn check_reader(&self, stream: &str) -> Result<(), Error> {
        if self.caller.may(Right::Write, stream) {
            return Ok(());
        }
        self.on_stream(Right::Read, Target::Name(stream), |stream| async move {
            self.check_may_consume(&stream)
        })
        .await
    }

    /// Runs a query on the stream that `target` names, and returns that stream with the reply. With
    /// `stale`, any replica may answer.
    async fn ask<Q: StreamQuery>(
        &self,
        target: Target<'_>,
        stale: bool,
        query: Q,
    ) -> Result<(Arc<Stream>, Q::Reply), Error> {
        let question = &Question::new(query)
            .stale(stale)
            .routed_by(target.routed_by());
        let work = |stream: Arc<Stream>| async move {
            let reply = self.read(&stream, question).await?;
            Ok((stream, reply))
        };
        self.on_stream(Right::Read, target, work).await
    }

    /// How far `stream` has come. The answer also shows that it has a leader with a quorum.
    async fn position(&self, stream: &Stream) -> Result<StreamPosition, Error> {
        self.read(stream, &Question::new(GetPosition)).await
    }
}

/// Turns "outcome unknown" into "not applied". This is for the error of a step that changes nothing
/// that the caller asked for, whether or not it happened.
fn harmless(error: Error) -> Error {
    if error.reason() == Reason::OutcomeUnknown {
        Reason::Unavailable.because(error.message)
    } else {
        error
    }
}

/// Turns a transient error into "outcome unknown". This is for the error of a step that follows
/// one which has taken effect, where another node may yet finish the operation.
fn unfinished(error: Error) -> Error {
    if error.reason().is_transient() {
        Reason::OutcomeUnknown.because(error.message)
    } else {
        error
    }
}
