//! Creating consumers, and fetching and acknowledging their deliveries.

use std::num::NonZeroU32;

use axum::{Json, http::StatusCode};
use serde::{Deserialize, Serialize};
use tallystream_proto::{
    quoted,
    v1::{
        self, AckKind, AcknowledgeRequest, ConsumerConfig, ConsumerRef, CreateConsumerRequest,
        FetchRequest, GetConsumerRequest, PauseConsumerRequest,
    },
};
use utoipa::ToSchema;

use super::Freshness;
use crate::api::{
    calls::fetch_until_retired,
    http::v1::{
        call::{Call, Reply},
        input::{self, Duration},
        openapi::ConsumerSettings,
        problem::Problem,
        retries::numbers,
    },
    json::merge_consumer,
    time,
    views::consumers::{Consumer, Delivery},
};

/// The stream and the name in the path of a consumer.
type ConsumerPath = (String, String);

fn reference((stream, name): ConsumerPath) -> Option<ConsumerRef> {
    Some(ConsumerRef {
        stream,
        name,
        id: 0,
    })
}

/// Creates a consumer. If it exists with the same settings, this succeeds and changes nothing.
#[utoipa::path(
    post,
    path = "/v1/consumers/{stream}",
    tag = "consumers",
    params(("stream" = String, Path)),
    request_body = Option<ConsumerSettings>,
    responses((status = 200, description = "The consumer", body = Consumer)),
)]
pub async fn create_consumer(call: Call<String>) -> Reply<Json<Consumer>> {
    let mut config = ConsumerConfig::default();
    merge_consumer(
        &mut config,
        &input::parse_settings::<ConsumerConfig>(call.json_text()?)?,
    )?;
    let request = CreateConsumerRequest {
        stream: call.path,
        config: Some(config),
    };
    let info = call.service.create_consumer(request).await?.info;
    Ok(Json(Consumer::from(&info.unwrap_or_default())))
}

/// Returns a consumer's settings and progress.
#[utoipa::path(
    get,
    path = "/v1/consumers/{stream}/{name}",
    tag = "consumers",
    params(("stream" = String, Path), ("name" = String, Path), Freshness),
    responses((status = 200, description = "The consumer", body = Consumer)),
)]
pub async fn get_consumer(call: Call<ConsumerPath, Freshness>) -> Reply<Json<Consumer>> {
    let request = GetConsumerRequest {
        consumer: reference(call.path),
        stale: call.query.stale,
    };
    let info = call.service.get_consumer(request).await?.info;
    Ok(Json(Consumer::from(&info.unwrap_or_default())))
}

/// How long to pause.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Pause {
    /// When the pause ends, in RFC 3339. A time in the past ends one at once.
    until: String,
}

/// Stops a consumer's deliveries until a time.
#[utoipa::path(
    post,
    path = "/v1/consumers/{stream}/{name}/pause",
    tag = "consumers",
    params(("stream" = String, Path), ("name" = String, Path)),
    request_body = Pause,
    responses((status = 200, description = "The consumer", body = Consumer)),
)]
pub async fn pause_consumer(call: Call<ConsumerPath>) -> Reply<Json<Consumer>> {
    let Pause { until } = call.json()?;
    let Some(until_unix_nanos) = time::parse(&until) else {
        return Err(Problem::bad_request(
            "until must be a time such as 2030-01-31T12:00:00Z",
        ));
    };
    let request = PauseConsumerRequest {
        consumer: reference(call.path),
        until_unix_nanos,
    };
    let info = call.service.pause_consumer(request).await?.info;
    Ok(Json(Consumer::from(&info.unwrap_or_default())))
}

/// How much to fetch.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Fetch {
    /// The most deliveries to return. The default is 1. An answer has no more than 1,000.
    #[schema(value_type = Option<u32>, minimum = 1)]
    batch: Option<NonZeroU32>,
    /// How long to wait while there is nothing to deliver. The default is not to wait.
    #[serde(default)]
    wait: Duration,
}

/// A delivery, with what it takes to acknowledge it.
#[derive(Serialize, ToSchema)]
pub struct Fetched {
    #[serde(flatten)]
    delivery: Delivery,
    /// Names this delivery in an acknowledgement.
    receipt: String,
}

impl From<v1::Delivery> for Fetched {
    fn from(delivery: v1::Delivery) -> Self {
        let message = delivery.message.unwrap_or_default();
        Self {
            // The time keeps a late acknowledgement from reaching a new stream of the same name.
            receipt: format!(
                "{}-{}-{}",
                message.seq, delivery.consumer_seq, message.time_unix_nanos
            ),
            delivery: Delivery {
                message: (&message).into(),
                consumer_seq: delivery.consumer_seq,
                deliveries: delivery.deliveries,
                pending: delivery.pending,
            },
        }
    }
}

/// Takes messages from a consumer. One that is not acknowledged in time is delivered again.
#[utoipa::path(
    post,
    path = "/v1/consumers/{stream}/{name}/fetch",
    tag = "consumers",
    params(("stream" = String, Path), ("name" = String, Path)),
    request_body = Option<Fetch>,
    responses((status = 200, description = "The deliveries, if any", body = Vec<Fetched>)),
)]
pub async fn fetch(call: Call<ConsumerPath>) -> Reply<Json<Vec<Fetched>>> {
    call.refuse_msg_id()?;
    if call.producer()?.is_some() {
        return Err(Problem::bad_request("a fetch cannot have a producer"));
    }
    let Fetch { batch, wait } = call.json()?;
    let request = FetchRequest {
        consumer: reference(call.path),
        batch: batch.map_or(1, NonZeroU32::get),
        wait: wait.nanos(),
        ..FetchRequest::default()
    };
    let _permit = call.api.capacity.watch_permit()?;
    let fetched = fetch_until_retired(&call.api.node, &call.service, request).await?;
    Ok(Json(
        fetched.deliveries.into_iter().map(Fetched::from).collect(),
    ))
}

/// Answers to deliveries, which are applied in their order.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Acknowledgements {
    #[serde(deserialize_with = "input::objects")]
    #[schema(max_items = 1024)]
    acks: Vec<Acknowledgement>,
}

/// A reader's answer to one delivery.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Acknowledgement {
    /// The `receipt` of the delivery.
    #[schema(pattern = "^[0-9]+-[0-9]+-[0-9]+$")]
    receipt: String,
    #[serde(default)]
    kind: AcknowledgementKind,
    /// For a `nak`: how long to hold the message back.
    delay: Option<Duration>,
    /// For a `term`: why, for the message's dead letter.
    reason: Option<String>,
}

/// `ack` says that the message is processed, `nak` has it delivered again, `progress` starts its
/// wait anew, and `term` has it never delivered again.
#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum AcknowledgementKind {
    #[default]
    Ack,
    Nak,
    Progress,
    Term,
}

impl Acknowledgement {
    fn add_to(self, request: &mut AcknowledgeRequest) -> Reply<()> {
        let Some([stream_seq, consumer_seq, time_unix_nanos]) = numbers(&self.receipt, '-') else {
            let message = format!("{} is not the receipt of a delivery", quoted(&self.receipt));
            return Err(Problem::bad_request(message));
        };
        let kind = match self.kind {
            AcknowledgementKind::Ack => AckKind::Ack,
            AcknowledgementKind::Nak => AckKind::Nak,
            AcknowledgementKind::Progress => AckKind::Progress,
            AcknowledgementKind::Term => AckKind::Term,
        };
        if self.delay.is_some() && kind != AckKind::Nak {
            return Err(Problem::bad_request("only a nak has a delay"));
        }
        if let Some(reason) = self.reason {
            if kind != AckKind::Term {
                return Err(Problem::bad_request("only a term has a reason"));
            }
            request.term_reasons.insert(stream_seq, reason);
        }
        request.acks.push(v1::Acknowledgement {
            stream_seq,
            kind: kind.into(),
            consumer_seq,
            delay: self.delay.unwrap_or_default().nanos(),
            time_unix_nanos,
        });
        Ok(())
    }
}

/// Acknowledges deliveries. Sending an acknowledgement twice does no harm.
#[utoipa::path(
    post,
    path = "/v1/consumers/{stream}/{name}/ack",
    tag = "consumers",
    params(("stream" = String, Path), ("name" = String, Path)),
    request_body = Acknowledgements,
    responses((status = 204, description = "They are committed")),
)]
pub async fn acknowledge(call: Call<ConsumerPath>) -> Reply<StatusCode> {
    let Acknowledgements { acks } = call.json()?;
    let mut request = AcknowledgeRequest {
        consumer: reference(call.path),
        ..AcknowledgeRequest::default()
    };
    for ack in acks {
        ack.add_to(&mut request)?;
    }
    call.service.acknowledge(request).await?;
    Ok(StatusCode::NO_CONTENT)
}
