//! The ways in which a request can say which stream it is about.

use std::sync::Arc;

use tallystream_core::stream::names;
use tallystream_proto::v1::{Error, Reason};

use crate::cluster::{Catalog, Stream};

/// How a request names its stream.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    Name(&'a str),
    Subject(&'a str),
    /// A producer stays with the stream that issued it, where its answers are.
    Producer(u64),
}

impl<'a> Target<'a> {
    pub fn name_or_subject(name: &'a str, subject: &'a str) -> Self {
        if name.is_empty() {
            Self::Subject(subject)
        } else {
            Self::Name(name)
        }
    }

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

    pub fn missing(self) -> Error {
        match self {
            Self::Name(name) => names::stream_not_found(name),
            Self::Subject(subject) => names::no_stream_for(subject),
            Self::Producer(_) => {
                Reason::ProducerExpired.because("the producer's stream no longer exists")
            }
        }
    }

    /// The subject that the stream's group has to confirm as its own.
    pub fn routed_by(self) -> String {
        if let Self::Subject(subject) = self {
            subject.to_owned()
        } else {
            String::new()
        }
    }
}
