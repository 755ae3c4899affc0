//! The one service behind every front end. It finds the stream that a request is about, checks that
//! the caller has the right to it, and puts the request to that stream's group. What the answer is,
//! the core decides.

pub mod backups;
mod batching;
mod bus;
mod feeds;
mod node;
mod operations;
mod posting;
mod push;
mod reading;
pub mod rights;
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
        ordered::{OrderedWrites, Responder, Work},
    },
    bus::{Bus, Post, RelayServer, Sink, Subscription, keep_relaying},
    feeds::Followers,
    node::{Node, NodeSettings},
    posting::Writable,
    push::{
        PushFormat,
        pusher::{CONTROL_PREFIX, post_for},
    },
    reading::Reading,
    vitals::{ReplicaVitals, Vitals},
};
use crate::{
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
};

/// A call looks its stream up this often before it believes that there is none.
const LOOKUPS_MAX: usize = 3;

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
}

impl Service {
    /// The service with every right. It waits for no leader until it is given some patience.
    pub fn new(membership: Arc<Membership>, bus: Arc<Bus>) -> Self {
        let router = Arc::clone(&membership.router);
        let shared = Arc::new(Shared {
            membership,
            bus,
            merged_writes: MergedWrites::default(),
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
    pub fn serving(&self, caller: Caller) -> Self {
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

    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    /// Whether the fields of level 2 may be sent to other nodes.
    fn may_send_level_two(&self) -> bool {
        self.router.groups.levels.pledged() >= Level::TWO
    }

    pub fn bus(&self) -> &Arc<Bus> {
        &self.shared.bus
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.router.catalog()
    }

    /// The catalog, with all that was committed before this call.
    pub async fn refresh(&self) -> Result<Arc<Catalog>, Error> {
        self.router.refresh(self.patience).await
    }

    /// Runs `work` on the stream that `target` names. The local catalog is tried first, which is
    /// safe because a stream's group knows when it has been deleted or has given up a subject.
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
        // Whether a stream exists is also only for those who have a right to it.
        if let Target::Name(name) = target {
            self.caller.check(right, name)?;
        }
        for lookup in 0..LOOKUPS_MAX {
            let catalog = if lookup == 0 {
                self.router.catalog()
            } else {
                self.refresh().await?
            };
            let Some(stream) = target.find(&catalog) else {
                if lookup == 0 { continue } else { break }
            };
            self.caller.check(right, stream.name())?;
            let id = stream.record.id;
            match work(stream).await {
                // Whoever sealed it may have died before the second step.
                Err(error) if error.reason() == Reason::StreamNotFound => {
                    self.unlist(id).await.map_err(harmless)?
                }
                Err(error) if error.reason() == Reason::NoStreamForSubject && lookup == 0 => {}
                result => return result,
            }
        }
        Err(target.missing())
    }

    /// Takes a stream out of the metadata.
    async fn unlist(&self, stream_id: u64) -> Result<(), Error> {
        self.change_metadata(RemoveStream { stream_id }).await
    }

    async fn change_metadata<C: MetadataCommand>(&self, command: C) -> Result<C::Reply, Error> {
        self.caller.check_current()?;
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
        self.caller.check_current()?;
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
            if matches!(target, Target::Name(name) if name != stream.name()) {
                return Err(Reason::BadRequest
                    .because(format!("the producer belongs to stream {}", stream.name())));
            }
            self.check_may_consume(&stream)?;
            let reply = self
                .submit_as(
                    &stream.route_for(producer),
                    producer,
                    target.routed_by(),
                    command.clone(),
                )
                .await?;
            Ok((stream, reply))
        };
        self.on_stream(
            right,
            producer.map_or(target, |producer| Target::Producer(producer.stream_id)),
            work,
        )
        .await
    }

    async fn read<R: Reply<Answer>>(
        &self,
        stream: &Stream,
        question: &Question<R>,
    ) -> Result<R, Error> {
        self.read_at(&stream.route, question).await
    }

    /// Every watch and reader comes through here again and again, and so ends when its token is
    /// revoked.
    async fn read_at<R: Reply<Answer>>(
        &self,
        route: &Route,
        question: &Question<R>,
    ) -> Result<R, Error> {
        let reply = self.router.read(route, question, self.patience).await;
        self.caller.check_current().and(reply)
    }

    /// The right to read covers a consumer's work, but not where that removes messages or keeps
    /// them.
    fn check_may_consume(&self, stream: &Stream) -> Result<(), Error> {
        let is_harmless = stream
            .record
            .config
            .as_ref()
            .is_some_and(|config| config.retention() == Retention::Limits);
        self.caller.check(
            if is_harmless {
                Right::Read
            } else {
                Right::Write
            },
            stream.name(),
        )
    }

    /// For a front end that fetches and acknowledges for many callers at once.
    pub async fn check_reader(&self, stream: &str) -> Result<(), Error> {
        if self.caller.may(Right::Write, stream) {
            return Ok(());
        }
        self.on_stream(Right::Read, Target::Name(stream), |stream| async move {
            self.check_may_consume(&stream)
        })
        .await
    }

    /// Runs a query on the stream that `target` names.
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

/// For a step that changes nothing that the caller asked for, whether or not it happened.
fn harmless(error: Error) -> Error {
    if error.reason() == Reason::OutcomeUnknown {
        Reason::Unavailable.because(error.message)
    } else {
        error
    }
}

/// For a step after one that has taken effect, and that somebody else may yet follow up.
fn unfinished(error: Error) -> Error {
    if error.reason().is_transient() {
        Reason::OutcomeUnknown.because(error.message)
    } else {
        error
    }
}
