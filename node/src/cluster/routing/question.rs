//! A query on its way to a replica, with the type of the reply that it will get.

use std::{marker::PhantomData, time::Duration};

use tallystream_core::{
    machine::{
        calls::{Answer, Query, READ_WAIT, Reply},
        nanos_of,
    },
    stream::calls::StreamQuery,
};

use crate::{
    raft::{CallError, Group},
    storage::LogIndex,
};

/// A query whose reply is an `R`. Unless told otherwise, it is linearizable and does not wait.
pub struct Question<R> {
    query: Query,
    reply: PhantomData<fn() -> R>,
}

impl<R: Reply<Answer>> Question<R> {
    pub fn new(query: impl StreamQuery<Reply = R>) -> Self {
        Self {
            query: query.into_query(),
            reply: PhantomData,
        }
    }

    /// With `true`, any replica may answer from what it has.
    pub fn stale(mut self, is_stale: bool) -> Self {
        self.query.stale = is_stale;
        self
    }

    /// While there is nothing to report, waits for up to `wait`, and at most for [`READ_WAIT`].
    pub fn waiting(mut self, wait: Duration) -> Self {
        self.query.wait = nanos_of(wait.min(READ_WAIT));
        self
    }

    /// Has the stream confirm that `subject`, by which it was found, is still its own.
    pub fn routed_by(mut self, subject: String) -> Self {
        self.query.routed_by = subject;
        self
    }

    /// Asks about the state that an earlier reply has pinned, if it has.
    pub fn pinned(mut self, pin: Option<u64>) -> Self {
        self.query.pin = pin;
        self
    }

    /// Also asks how far the replica that answers has applied its log.
    pub fn indexed(self) -> Question<Indexed<R>> {
        Question {
            query: self.query,
            reply: PhantomData,
        }
    }

    /// The query as it is sent.
    pub fn encoded(&self) -> &Query {
        &self.query
    }

    /// Puts the question to this node's own replica, and to no other.
    pub async fn ask_replica(&self, group: &Group) -> Result<R, CallError> {
        let answer = group.read(&self.query).await?;
        R::decode(answer).map_err(CallError::Failed)
    }
}

/// A reply, with the index of the last log entry that it reflects.
pub struct Indexed<R> {
    pub reply: R,
    pub applied_index: LogIndex,
}

impl<R: Reply<Answer>> Reply<Answer> for Indexed<R> {
    fn put_into(self, answer: &mut Answer) {
        answer.applied_index = self.applied_index.0;
        self.reply.put_into(answer);
    }

    fn take_from(answer: &mut Answer) -> Self {
        Self {
            applied_index: LogIndex(answer.applied_index),
            reply: R::take_from(answer),
        }
    }
}
