//! Adding to counters, singly and in atomic batches.

use axum::{Json, http::HeaderMap};
use serde::Deserialize;
use tallystream_proto::v1::{self, DryRunRequest, Error, IncrementAtomicRequest, IncrementRequest};
use utoipa::{IntoParams, ToSchema};

use crate::api::{
    http::v1::{
        call::{Call, Reply},
        input::{self, Amount, Text},
        openapi::{IdempotencyKey, ProducerHeader},
        retries::{check_none_reused, check_not_reused},
    },
    views::messages::Ack,
};

/// Declares the body of an increment, with or without a subject. serde cannot refuse unknown fields
/// in a struct that has another one flattened into it.
macro_rules! increment_body {
    ($(#[$attribute:meta])* $name:ident { $($subject:ident)? }) => {
        $(#[$attribute])*
        #[derive(Deserialize, ToSchema)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            $($subject: String,)?
            /// The amount to add, which may be negative. The default is 1.
            #[serde(default = "Amount::one")]
            amount: Amount,
            /// The lowest that the new value may be.
            #[serde(default, deserialize_with = "input::not_null")]
            #[schema(nullable = false)]
            min: Option<Amount>,
            /// The highest that the new value may be.
            #[serde(default, deserialize_with = "input::not_null")]
            #[schema(nullable = false)]
            max: Option<Amount>,
            /// When it counts in the windows, in RFC 3339. The default is now.
            #[serde(default, deserialize_with = "input::not_null")]
            #[schema(nullable = false)]
            time: Option<Text>,
            /// Limits such as `100/minute` or `10000/since:2026-01-17`.
            #[serde(default, deserialize_with = "input::list")]
            limits: Vec<String>,
            /// Rates such as `5/1m`, or `5/1m:10` with a burst.
            #[serde(default, deserialize_with = "input::list")]
            rates: Vec<String>,
            /// An id that counts once among the counter's last transactions.
            #[serde(default, deserialize_with = "input::not_null")]
            #[schema(nullable = false)]
            txn_id: Option<Text>,
        }

        impl From<$name> for IncrementRequest {
            fn from(body: $name) -> Self {
                Self {
                    $($subject: body.$subject,)?
                    amount: body.amount.0,
                    min: Amount::text_of(body.min),
                    max: Amount::text_of(body.max),
                    time: body.time.unwrap_or_default().0,
                    limits: body.limits,
                    rates: body.rates,
                    txn_id: body.txn_id.unwrap_or_default().0,
                    ..Self::default()
                }
            }
        }
    };
}

increment_body! {
    /// An amount to add, and the conditions that it has to pass.
    Increment {}
}

increment_body! {
    /// One increment of a batch or of a hold.
    CounterIncrement { subject }
}

/// Increments to counters of one stream.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Batch {
    #[serde(deserialize_with = "input::objects")]
    #[schema(min_items = 1, max_items = 1024)]
    increments: Vec<CounterIncrement>,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Trial {
    /// Gives the answer that the request would get, and changes nothing.
    dry_run: bool,
}

/// Adds to a counter, if it passes its bounds, limits and rates.
#[utoipa::path(
    post,
    path = "/v1/counters/{subject}",
    tag = "counters",
    params(("subject" = String, Path), Trial, IdempotencyKey, ProducerHeader),
    request_body = Option<Increment>,
    responses((status = 200, description = "The receipt", body = Ack), (status = 429)),
)]
pub async fn increment(call: Call<String, Trial>) -> Reply<(HeaderMap, Json<Ack>)> {
    let request = IncrementRequest {
        subject: call.path.clone(),
        msg_id: call.msg_id()?,
        producer: call.producer()?,
        ..call.json::<Increment>()?.into()
    };
    let ack = if call.query.dry_run {
        let acks = dry_run(&call, vec![request], String::new()).await;
        acks.map(|mut acks| acks.pop())
    } else {
        call.service
            .increment(request)
            .await
            .map(|response| response.ack)
    };
    let ack = ack.map_err(|error| call.refusal(error))?;
    let ack = check_not_reused(ack.unwrap_or_default())?;
    Ok((call.rate_limit_headers(&ack.limits), Json(ack.into())))
}

/// Makes several increments in one stream, all of them or none.
#[utoipa::path(
    post,
    path = "/v1/batches",
    tag = "counters",
    params(Trial, IdempotencyKey, ProducerHeader),
    request_body = Batch,
    responses(
        (status = 200, description = "A receipt for each increment", body = Vec<Ack>),
        (status = 429),
    ),
)]
pub async fn increment_batch(call: Call<(), Trial>) -> Reply<(HeaderMap, Json<Vec<Ack>>)> {
    let Batch { increments } = call.json()?;
    let subjects = Vec::from_iter(increments.iter().map(|increment| increment.subject.clone()));
    let increments = increments.into_iter().map(IncrementRequest::from).collect();
    let msg_id = call.msg_id()?;
    let producer = call.producer()?;

    let acks = if call.query.dry_run {
        dry_run(&call, increments, msg_id).await
    } else {
        let batch = IncrementAtomicRequest {
            increments,
            msg_id,
            producer,
        };
        call.service
            .increment_atomic(batch)
            .await
            .map(|response| response.acks)
    };
    let acks = check_none_reused(acks).map_err(|error| call.refusal(error))?;

    let headers = call.rate_limit_headers(acks.iter().flat_map(|ack| &ack.limits));
    let acks = acks.into_iter().zip(subjects).map(|(ack, subject)| Ack {
        subject: Some(subject),
        ..ack.into()
    });
    Ok((headers, Json(acks.collect())))
}

async fn dry_run<P>(
    call: &Call<P, Trial>,
    increments: Vec<IncrementRequest>,
    msg_id: String,
) -> Result<Vec<v1::Ack>, Error> {
    let request = DryRunRequest {
        increments,
        msg_id,
        ..DryRunRequest::default()
    };
    Ok(call.service.dry_run(request).await?.acks)
}
