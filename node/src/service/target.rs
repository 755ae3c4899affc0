//! The ways in which a request can say which stream it is about.

use std::sync::Arc;

use tallystream_core::stream::names;
use tallystream_proto::v1::{Error, Producer, Reason};

use crate::{
    cluster::{Catalog, Stream},
    storage::GroupId,
};

/// How a request names its stream.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    Name(&'a str),
    /// The stream that covers this subject.
    Subject(&'a str),
    /// The id of the stream that issued a producer. The producer stays with that stream, because
    /// the answers to its earlier writes are there.
    Producer(GroupId),
}

impl<'a> Target<'a> {
    /// The stream with this `name`, or the one that covers `subject` if the name is empty.
    pub fn name_or_subject(name: &'a str, subject: &'a str) -> Self {
        if name.is_empty() {
            Self::Subject(subject)
        } else {
            Self::Name(name)
        }
    }

    /// The stream of `producer` if there is one, and otherwise this target.
    pub fn unless_producer(self, producer: Option<Producer>) -> Self {
        match producer {
            Some(producer) => Self::Producer(GroupId(producer.stream_id)),
            None => self,
        }
    }

    /// Checks that the name or the subject is well formed.
    pub fn check(self) -> Result<(), Error> {
        match self {
            Self::Name(name) => names::check_stream_name(name),
            Self::Subject(subject) => names::check_subject(subject),
            Self::Producer(_) => Ok(()),
        }
    }

    pub fn find(self, catalog: &Catalog) -> Option<Arc<Stream>> {
        match self {
            Self::Name(name) => catalog.by_name.get(name),
            Self::Subject(subject) => catalog.covering(subject),
            Self::Producer(stream_id) => catalog.by_id.get(&stream_id),
        }
        .cloned()
    }

    /// The error which says that there is no such stream.
    pub fn missing(self) -> Error {
        match self {
            Self::Name(name) => names::stream_not_found(name),
            Self::Subject(subject) => names::no_stream_for(subject),
            Self::Producer(_) => {
                Reason::ProducerExpired.because("the producer's stream no longer exists")
            }
        }
    }

    /// The subject that the stream's group has to confirm as its own. It is empty if the stream
    /// was not found by a subject.
    pub fn routed_by(self) -> String {
        if let Self::Subject(subject) = self {
            subject.to_owned()
        } else {
            String::new()
        }
    }
}
