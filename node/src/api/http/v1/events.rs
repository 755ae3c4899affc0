//! Sends a watch as server-sent events.
//!
//! Each event's id is the watch's position just after it. A client that sends the last one back in
//! `Last-Event-ID` goes on with no gap and no repeat, at any node.

use std::{convert::Infallible, time::Duration};

use axum::{
    http::HeaderName,
    response::{
        IntoResponse, Response, Sse,
        sse::{Event, KeepAlive},
    },
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use futures_util::{Stream, StreamExt, stream};
use prost::Message;
use serde::Serialize;
use tallystream_proto::{quoted, v1::Error};

use super::{
    call::{Call, Reply},
    problem::Problem,
};

const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");
/// A quiet watch sends a comment this often, by which a client tells it from a node that hangs.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);

/// The events of one response of a watch.
#[derive(Default)]
pub struct Events(Vec<Event>);

impl Events {
    /// Adds a counter or an entry. Its event has no name, so it reaches `onmessage`.
    pub fn item(&mut self, item: impl Serialize, after: &impl Message) {
        self.0
            .push(Event::default().data(to_json(item)).id(id_of(after)));
    }

    pub fn named(&mut self, name: &str, data: impl Serialize, after: &impl Message) {
        self.0.push(
            Event::default()
                .event(name)
                .data(to_json(data))
                .id(id_of(after)),
        );
    }

    /// If there is no event, sends an id alone, which a program does not see. A watch that has only
    /// skipped other subjects then does not resume from far behind.
    pub fn or_position(&mut self, position: &impl Message) {
        if self.0.is_empty() {
            self.0.push(Event::default().id(id_of(position)));
        }
    }
}

fn to_json(data: impl Serialize) -> String {
    serde_json::to_string(&data).expect("the keys of a view are text")
}

fn id_of(position: &impl Message) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(position.encode_to_vec())
}

impl<P, Q> Call<P, Q> {
    /// The position from which the caller resumes its watch, if it does.
    pub fn last_position<T: Message + Default>(&self) -> Reply<Option<T>> {
        let Some(id) = self.header(&LAST_EVENT_ID)?.filter(|id| !id.is_empty()) else {
            return Ok(None);
        };
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(id).ok();
        let position = bytes.and_then(|bytes| T::decode(&*bytes).ok());
        // The decoder skips what it does not know, and the watch would then begin somewhere else.
        match position.filter(|position| id_of(position) == id) {
            Some(position) => Ok(Some(position)),
            None => Err(Problem::bad_request(format!(
                "the Last-Event-ID {} is not one of this watch",
                quoted(id)
            ))),
        }
    }

    /// Answers with the events that `translate` makes of each of `responses`.
    /// An error after the first of them is the last event.
    pub async fn send_events<R: Send + 'static>(
        self,
        responses: impl Stream<Item = Result<R, Error>> + Send + 'static,
        mut translate: impl FnMut(R) -> Events + Send + 'static,
    ) -> Reply<Response> {
        let responses = self.lasting(responses).await?;
        let events = responses.flat_map(move |response| {
            let events = match response {
                Ok(response) => translate(response).0,
                Err(error) => {
                    let problem = Problem::from(error).body();
                    vec![Event::default().event("problem").data(to_json(problem))]
                }
            };
            stream::iter(events).map(Ok::<_, Infallible>)
        });
        let sse = Sse::new(events).keep_alive(KeepAlive::new().interval(KEEP_ALIVE_INTERVAL));
        // nginx would otherwise hold events back until it has a buffer full.
        Ok(([("x-accel-buffering", "no")], sse).into_response())
    }
}
