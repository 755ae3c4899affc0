//! Publishing messages, and opening producers.

use std::fmt;

use axum::{Json, http::HeaderMap};
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{Error as _, MapAccess, Visitor},
};
use tallystream_core::stream::bounds::HEADERS_BYTES_MAX;
use tallystream_proto::{
    header,
    v1::{Header, OpenProducerRequest, Write},
};
use utoipa::ToSchema;

use crate::api::{
    http::v1::{
        call::{Call, Reply},
        input::{self, Text},
        openapi::{IdempotencyKey, ProducerHeader},
        problem::Problem,
        retries::{check_not_reused, producer_name},
    },
    views::messages::Ack,
};

/// A message to store.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewMessage {
    /// The body as text.
    body: Option<String>,
    /// The body in Base64, for one that is not text.
    body_base64: Option<String>,
    #[serde(default, deserialize_with = "read_headers")]
    #[schema(value_type = BTreeMap<String, HeaderValues>)]
    headers: Vec<Header>,
}

/// The value of a header, or its values if it is repeated.
#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = "a header's value is text, or a list of texts")]
enum HeaderValues {
    One(String),
    Many(Vec<String>),
}

/// Reads headers in their order. A name that comes twice keeps both values, where a map would drop
/// one.
fn read_headers<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Header>, D::Error> {
    deserializer.deserialize_map(HeadersVisitor)
}

struct HeadersVisitor;

impl<'de> Visitor<'de> for HeadersVisitor {
    type Value = Vec<Header>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<Vec<Header>, A::Error> {
        let mut headers = Vec::new();
        let mut bytes = 0;
        while let Some((name, values)) = fields.next_entry::<String, _>()? {
            let values = match values {
                HeaderValues::One(value) => vec![value],
                HeaderValues::Many(values) => values,
            };
            // Each value gets a copy of the name, so a short request could fill the memory.
            bytes += (name.len() + 1) * values.len();
            if bytes > HEADERS_BYTES_MAX {
                return Err(A::Error::custom(format!(
                    "the headers are larger than {HEADERS_BYTES_MAX} bytes"
                )));
            }
            headers.extend(values.into_iter().map(|value| Header::new(&name, value)));
        }
        Ok(headers)
    }
}

/// Stores a message in the stream that covers its subject.
#[utoipa::path(
    post,
    path = "/v1/messages/{subject}",
    tag = "messages",
    params(("subject" = String, Path), IdempotencyKey, ProducerHeader),
    request_body = Option<NewMessage>,
    responses((status = 200, description = "The receipt", body = Ack), (status = 429)),
)]
pub async fn publish(call: Call<String>) -> Reply<(HeaderMap, Json<Ack>)> {
    let message: NewMessage = call.json()?;
    let mut write = Write {
        subject: call.path.clone(),
        headers: message.headers,
        body: input::text_or_base64("body", message.body, message.body_base64)?,
        ..Write::default()
    };
    let msg_id = call.msg_id()?;
    if !msg_id.is_empty() {
        write.headers.push(Header::new(header::MSG_ID, msg_id));
    }

    let published = call.service.publish_one(write, call.producer()?).await;
    let ack = check_not_reused(published.map_err(|error| call.refusal(error))?)?;
    Ok((call.rate_limit_headers(&ack.limits), Json(ack.into())))
}

/// The stream that a producer is wanted for: by its name, or by a subject that it covers.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewProducer {
    stream: Option<Text>,
    subject: Option<Text>,
}

/// A producer, which is valid until it has been idle for ten minutes.
#[derive(Serialize, ToSchema)]
pub struct Producer {
    /// What the header `Tally-Producer` begins with.
    producer: String,
    stream: String,
    /// The subjects that the stream covers.
    subjects: Vec<String>,
    /// Only one node knows the producer. While that is down, a request that is known not to have
    /// been applied can be made under a new producer.
    per_node: bool,
}

/// Opens a producer, under which a client library numbers its requests to one stream.
#[utoipa::path(
    post,
    path = "/v1/producers",
    tag = "messages",
    request_body = NewProducer,
    responses((status = 200, description = "The producer", body = Producer)),
)]
pub async fn open_producer(call: Call) -> Reply<Json<Producer>> {
    let NewProducer { stream, subject } = call.json()?;
    if stream.is_some() == subject.is_some() {
        return Err(Problem::bad_request("give either a stream or a subject"));
    }
    let request = OpenProducerRequest {
        stream: stream.unwrap_or_default().0,
        subject: subject.unwrap_or_default().0,
    };
    let opened = call.service.open_producer(request).await?;
    Ok(Json(Producer {
        producer: producer_name(&opened),
        stream: opened.stream,
        subjects: opened.subjects,
        per_node: opened.node != 0,
    }))
}
