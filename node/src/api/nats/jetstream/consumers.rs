//! The requests about consumers.

use serde::Deserialize;
use serde_json::{Value, json};
use tallystream_proto::{quoted, v1::*};

use super::{
    ApiHandler, Page,
    request::{Object, read},
    success,
};
use crate::{
    api::{
        json::{consumer_to_json, merge_consumer},
        nats::replies::{
            BOTH_FILTER_FORMS, CONSUMER_NAME_MISMATCH, FILTER_MISMATCH, NO_CONSUMER_TO_UPDATE,
            STREAM_NAME_MISMATCH, bad_request,
        },
        time,
    },
    service::post_for,
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Create {
    stream_name: String,
    config: Object,
    action: Option<Action>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Action {
    Create,
    Update,
}

/// `rest` is what the request's subject has after the stream: perhaps a name, and then perhaps a
/// filter.
fn configure(rest: &[&str], settings: &Object) -> Result<ConsumerConfig, Error> {
    let (name, filter) = rest
        .split_first()
        .map_or(("", String::new()), |(name, filter)| {
            (name, filter.join("."))
        });
    let ephemeral = !settings.contains_key("durable_name");
    let given_names = ["name", "durable_name"]
        .into_iter()
        .filter_map(|field| settings.get(field)?.as_str());
    let mut names = given_names.chain(Some(name).filter(|name| !name.is_empty()));
    if names
        .next()
        .is_some_and(|first| names.any(|other| other != first))
    {
        return Err(bad_request(
            CONSUMER_NAME_MISMATCH,
            "name, durable_name and the request's subject have to agree",
        ));
    }
    if settings.contains_key("filter_subject") && settings.contains_key("filter_subjects") {
        return Err(bad_request(
            BOTH_FILTER_FORMS,
            "give filter_subject or filter_subjects, and not both",
        ));
    }
    let mut config = ConsumerConfig {
        name: name.to_owned(),
        ephemeral,
        ack_policy: AckPolicy::None.into(),
        ..Default::default()
    };
    merge_consumer(&mut config, settings)?;
    if !filter.is_empty() && config.filter_subjects != [filter.as_str()] {
        let message = format!(
            "the request's subject has the filter {}, and its settings another",
            quoted(&filter)
        );
        return Err(bad_request(FILTER_MISMATCH, message));
    }
    if settings.contains_key("filter_subjects") && config.filter_subjects.len() == 1 {
        config.nats.get_or_insert_default().filter_as_list = true;
    }
    Ok(config)
}

pub async fn create(
    handler: &ApiHandler,
    stream: &str,
    rest: &[&str],
    body: &[u8],
) -> Result<Value, Error> {
    let request: Create = read(body)?;
    if !request.stream_name.is_empty() && request.stream_name != stream {
        return Err(bad_request(
            STREAM_NAME_MISMATCH,
            "the subject names one stream, and stream_name another",
        ));
    }
    let (stream, config) = (stream.to_owned(), Some(configure(rest, &request.config)?));
    let info = if let Some(Action::Create) = request.action {
        handler
            .service
            .create_consumer(CreateConsumerRequest { stream, config })
            .await?
            .info
    } else {
        let update = UpdateConsumerRequest {
            stream,
            config,
            allow_missing: request.action.is_none(),
        };
        let is_missing = |error: &Error| error.reason() == Reason::ConsumerNotFound;
        let updated = handler.service.update_consumer(update).await;
        updated
            .map_err(|error| {
                if is_missing(&error) {
                    bad_request(NO_CONSUMER_TO_UPDATE, error.message)
                } else {
                    error
                }
            })?
            .info
    };
    Ok(describe(handler, info.unwrap_or_default()).await)
}

fn named(stream: &str, name: &str) -> Option<ConsumerRef> {
    Some(ConsumerRef {
        stream: stream.to_owned(),
        name: name.to_owned(),
        id: 0,
    })
}

pub async fn info(handler: &ApiHandler, stream: &str, name: &str) -> Result<Value, Error> {
    let request = GetConsumerRequest {
        consumer: named(stream, name),
        stale: false,
    };
    Ok(describe(
        handler,
        handler
            .service
            .get_consumer(request)
            .await?
            .info
            .unwrap_or_default(),
    )
    .await)
}

async fn page(
    handler: &ApiHandler,
    stream: &str,
    body: &[u8],
    limit: usize,
) -> Result<Page, Error> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Request {
        offset: usize,
    }

    let Request { offset } = read(body)?;
    Ok(Page::of(
        handler.service.consumer_names(stream).await?,
        offset,
        limit,
    ))
}

pub async fn names(handler: &ApiHandler, stream: &str, body: &[u8]) -> Result<Value, Error> {
    let page = page(handler, stream, body, Page::NAMES_MAX).await?;
    Ok(page.with("consumers", page.names.clone()))
}

pub async fn list(handler: &ApiHandler, stream: &str, body: &[u8]) -> Result<Value, Error> {
    let info = |name: String| async move { info(handler, stream, &name).await };
    Ok(page(handler, stream, body, Page::INFOS_MAX)
        .await?
        .described("consumers", info)
        .await)
}

pub async fn delete(handler: &ApiHandler, stream: &str, name: &str) -> Result<Value, Error> {
    let request = DeleteConsumerRequest {
        consumer: named(stream, name),
        producer: None,
    };
    handler
        .service
        .delete_consumer(request)
        .await
        .map(|_| success())
}

async fn describe(handler: &ApiHandler, info: ConsumerInfo) -> Value {
    let (config, delivered) = (
        info.config.unwrap_or_default(),
        info.delivered.unwrap_or_default(),
    );
    let (nats, mut settings) = (
        config.nats.clone().unwrap_or_default(),
        consumer_to_json(&config),
    );
    if let Value::Object(settings) = &mut settings {
        if config.filter_subjects.len() < 2 && !nats.filter_as_list {
            settings.shift_remove("filter_subjects");
            settings.extend(
                config
                    .filter_subjects
                    .first()
                    .map(|only| ("filter_subject".to_owned(), json!(only))),
            );
        }
        settings.entry("num_replicas").or_insert(json!(0));
        if nats.deliver_subject.is_empty() {
            settings.insert("max_waiting".to_owned(), nats.waiting_pulls_max().into());
        }
    }
    let consumer = ConsumerRef {
        stream: info.stream.clone(),
        name: config.name.clone(),
        id: info.id,
    };
    let to = post_for(&consumer, &nats.deliver_subject);
    let is_bound = !to.to.is_empty() && handler.port.bus.is_bound(&to, &nats.deliver_group);
    if is_bound && delivered.consumer_seq > 0 {
        handler.service.await_pushed(&consumer).await;
    }
    let waiting = handler
        .port
        .waiting_pulls
        .lock()
        .get(&format!("{}.{}", info.stream, config.name))
        .copied();
    let pair = |pair: SequencePair| json!({ "consumer_seq": pair.consumer_seq, "stream_seq": pair.stream_seq });
    json!({
        "stream_name": info.stream,
        "name": config.name,
        "created": time::format(info.created_unix_nanos),
        "config": settings,
        "delivered": pair(delivered),
        "ack_floor": pair(info.ack_floor.unwrap_or_default()),
        "num_ack_pending": info.num_ack_pending,
        "num_redelivered": info.num_redelivered,
        "num_waiting": waiting.unwrap_or(0),
        "num_pending": info.num_pending,
        "push_bound": is_bound,
        "ts": handler.service.env().now().to_rfc3339(),
    })
}
