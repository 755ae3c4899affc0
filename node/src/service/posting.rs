//! The rights of a caller who uses subjects directly, as a NATS client does.
//!
//! Each check takes the catalog, so that a front end can judge all that it has read by one.

use tallystream_proto::v1::{Error, Right};

use super::{
    Post, Service,
    rights::{Audience, Caller},
};
use crate::cluster::{Catalog, Stream};

/// A stream to which the caller has been found to have the right to write.
pub struct Writable<'a> {
    service: &'a Service,
    stream: &'a Stream,
}

impl Writable<'_> {
    pub fn name(&self) -> &str {
        self.stream.name()
    }

    /// Passes a write on to the plain subscribers of its subject who may read the stream.
    pub fn show_to_subscribers(&self, post: &Post<'_>) {
        // A mere reader who learnt the reply subject could answer in the stream's place.
        let stream_answers = self
            .stream
            .record
            .config
            .as_ref()
            .is_some_and(|config| !config.no_ack);
        let reply = if stream_answers && self.service.caller.has_token() {
            ""
        } else {
            post.reply
        };
        self.service.bus().post(&Post {
            reply,
            audience: Audience::Readers(self.name()),
            ..*post
        });
    }
}

impl Service {
    /// Checks that the caller may write to `stream`, and gives the proof.
    pub fn writable<'a>(&'a self, stream: &'a Stream) -> Result<Writable<'a>, Error> {
        self.caller.check(Right::Write, stream.name())?;
        Ok(Writable {
            service: self,
            stream,
        })
    }

    /// Passes on a subscriber's answer to the flow control of a push consumer of `stream`, and says
    /// whether the caller may give one.
    pub fn answer_flow_control(&self, stream: &str, subject: &str) -> bool {
        let may_read = self.caller.may(Right::Read, stream);
        if may_read {
            self.bus().post(&Post {
                subject,
                audience: Audience::Readers(stream),
                ..Post::default()
            });
        }
        may_read
    }
}

impl Caller {
    /// A filter that lies within a stream takes the right to read that. A wider one is allowed, and
    /// gets only the posts that the caller may see.
    pub fn may_subscribe(&self, catalog: &Catalog, filter: &str) -> bool {
        catalog
            .covering(filter)
            .is_none_or(|stream| self.may(Right::Read, stream.name()))
    }

    /// Client libraries answer a request, or what looks like flow control, by themselves and with
    /// their own rights. So a post must not be able to steer them to where its sender may not go.
    pub fn may_post(&self, catalog: &Catalog, post: &Post<'_>) -> bool {
        if !self.has_token() {
            return true;
        }
        if post.has_status() || post.reply.starts_with("$JS.") {
            return false;
        }
        post.reply.is_empty()
            || catalog
                .covering(post.reply)
                .is_none_or(|stream| self.may(Right::Write, stream.name()))
    }

    /// Whether `catalog` shows that the caller may read `stream` with direct gets.
    pub fn may_get_directly(&self, catalog: &Catalog, stream: &str) -> bool {
        let config = catalog
            .by_name
            .get(stream)
            .and_then(|stream| stream.record.config.as_ref());
        config.is_some_and(|config| config.allow_direct) && self.may(Right::Read, stream)
    }
}
