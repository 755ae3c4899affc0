//! The requests about consumers.

use serde::Deserialize;
use serde_json::{Value, json};
use tallystream_core::stream::settings::{json::NO_TIME, pedantic};
use tallystream_proto::{quoted, v1::*};

use super::{
    handler::ApiHandler,
    messages::parse_time,
    page::Page,
    request::{self, Object},
    streams,
};
use crate::{
    api::{
        json::{consumer_to_json, merge_consumer},
        nats::{
            error_codes::{
                BOTH_FILTER_FORMS, CONSUMER_NAME_MISMATCH, FILTER_MISMATCH, INVALID_JSON,
                NO_CONSUMER_TO_UPDATE, STREAM_NAME_MISMATCH,
            },
            replies::{bad_request, success},
        },
        time,
        views::consumers::SequencePair,
    },
    service::post_for,
};

/// The body of a request that creates or updates a consumer, but for its `config`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Create {
    stream_name: String,
    pedantic: bool,
    /// Without an action, the consumer is created or updated as needed.
    action: Option<Action>,
}

/// What a request insists on.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Action {
    Create,
    Update,
}

/// Creates or updates a consumer. `rest` is what the request's subject has after the stream:
/// perhaps a name, and then perhaps a filter.
pub async fn create(
    handler: &ApiHandler,
    stream: &str,
    rest: &[&str],
    body: &[u8],
) -> Result<Value, Error> {
    let mut body = request::parse_object(body)?;
    let mut settings = match body.shift_remove("config") {
        Some(Value::Object(settings)) => settings,
        None | Some(Value::Null) => Object::new(),
        Some(_) => {
            return Err(bad_request(
                INVALID_JSON,
                "invalid request: config must be an object",
            ));
        }
    };
    request::drop_default_settings::<ConsumerConfig>(&mut settings);
    let request: Create = request::read(body)?;
    if !request.stream_name.is_empty() && request.stream_name != stream {
        let message = "the subject names one stream, and stream_name another";
        return Err(bad_request(STREAM_NAME_MISMATCH, message));
    }

    let (name, filter) = match rest {
        [] => ("", String::new()),
        [name, filter @ ..] => (*name, filter.join(".")),
    };
    let config = configure(name, &filter, &settings)?;
    if request.pedantic {
        let stream = streams::get(handler, stream).await?;
        pedantic::check_consumer(&config, &stream.config.unwrap_or_default())?;
    }

    let info = put(handler, stream, config, request.action).await;
    let info = info.map_err(|error| handler.reword_for_single_node(error))?;
    Ok(describe(handler, info.unwrap_or_default()).await)
}

async fn put(
    handler: &ApiHandler,
    stream: &str,
    config: ConsumerConfig,
    action: Option<Action>,
) -> Result<Option<ConsumerInfo>, Error> {
    let stream = stream.to_owned();
    let config = Some(config);
    if let Some(Action::Create) = action {
        let creation = CreateConsumerRequest { stream, config };
        return Ok(handler.service.create_consumer(creation).await?.info);
    }

    let update = UpdateConsumerRequest {
        stream,
        config,
        allow_missing: action.is_none(),
    };
    match handler.service.update_consumer(update).await {
        Ok(updated) => Ok(updated.info),
        Err(error) if error.reason() == Reason::ConsumerNotFound => {
            Err(bad_request(NO_CONSUMER_TO_UPDATE, error.message))
        }
        Err(error) => Err(error),
    }
}

/// The configuration that a request asks for. `name` and `filter` are from its subject, and each
/// may be empty.
fn configure(name: &str, filter: &str, settings: &Object) -> Result<ConsumerConfig, Error> {
    check_names_agree(name, settings)?;
    let has_filter_list = settings.contains_key("filter_subjects");
    if has_filter_list && settings.contains_key("filter_subject") {
        let message = "give filter_subject or filter_subjects, and not both";
        return Err(bad_request(BOTH_FILTER_FORMS, message));
    }

    let mut config = ConsumerConfig {
        name: name.to_owned(),
        ephemeral: !settings.contains_key("durable_name"),
        ack_policy: AckPolicy::None.into(),
        ..Default::default()
    };
    merge_consumer(&mut config, settings)?;

    if !filter.is_empty() && config.filter_subjects != [filter] {
        let filter = quoted(filter);
        let message =
            format!("the request's subject has the filter {filter}, and its settings another");
        return Err(bad_request(FILTER_MISMATCH, message));
    }
    if has_filter_list && config.filter_subjects.len() == 1 {
        config.nats.get_or_insert_default().filter_as_list = true;
    }
    Ok(config)
}

/// A request can name its consumer in three places.
fn check_names_agree(name_in_subject: &str, settings: &Object) -> Result<(), Error> {
    let mut names: Vec<&str> = ["name", "durable_name"]
        .into_iter()
        .filter_map(|field| settings.get(field)?.as_str())
        .collect();
    if !name_in_subject.is_empty() {
        names.push(name_in_subject);
    }

    if names.iter().any(|name| *name != names[0]) {
        let message = "name, durable_name and the request's subject have to agree";
        return Err(bad_request(CONSUMER_NAME_MISMATCH, message));
    }
    Ok(())
}

pub async fn info(handler: &ApiHandler, stream: &str, name: &str) -> Result<Value, Error> {
    let request = GetConsumerRequest {
        consumer: Some(by_name(stream, name)),
        stale: false,
    };
    let response = handler.service.get_consumer(request).await?;
    Ok(describe(handler, response.info.unwrap_or_default()).await)
}

pub async fn names(handler: &ApiHandler, stream: &str, body: &[u8]) -> Result<Value, Error> {
    let page = requested_page(handler, stream, body, Page::NAMES_MAX).await?;
    Ok(page.with_names("consumers"))
}

pub async fn list(handler: &ApiHandler, stream: &str, body: &[u8]) -> Result<Value, Error> {
    let page = requested_page(handler, stream, body, Page::INFOS_MAX).await?;
    let info_of = |name: String| async move { info(handler, stream, &name).await };
    Ok(page.with_infos("consumers", info_of).await)
}

async fn requested_page(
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

    let Request { offset } = request::parse(body)?;
    let names = handler.service.consumer_names(stream).await?;
    Ok(Page::of(names, offset, limit))
}

/// Pauses a consumer until the request's time. Without a time, it ends a pause.
pub async fn pause(
    handler: &ApiHandler,
    stream: &str,
    name: &str,
    body: &[u8],
) -> Result<Value, Error> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Request {
        pause_until: Option<String>,
    }

    let Request { pause_until } = request::parse(body)?;
    let request = PauseConsumerRequest {
        consumer: Some(by_name(stream, name)),
        until_unix_nanos: parse_time("pause_until", pause_until.as_deref())?.unwrap_or(0),
    };
    let info = handler.service.pause_consumer(request).await?.info;
    let remaining = info.unwrap_or_default().pause_remaining;
    Ok(json!({
        "paused": remaining > 0,
        "pause_until": pause_until.as_deref().unwrap_or(NO_TIME),
        "pause_remaining": as_go_duration(remaining),
    }))
}

/// Go reads a duration into a signed number, which holds 292 years.
fn as_go_duration(nanos: u64) -> i64 {
    nanos.try_into().unwrap_or(i64::MAX)
}

pub async fn delete(handler: &ApiHandler, stream: &str, name: &str) -> Result<Value, Error> {
    let request = DeleteConsumerRequest {
        consumer: Some(by_name(stream, name)),
        producer: None,
    };
    handler.service.delete_consumer(request).await?;
    Ok(success())
}

fn by_name(stream: &str, name: &str) -> ConsumerRef {
    ConsumerRef {
        stream: stream.to_owned(),
        name: name.to_owned(),
        id: 0,
    }
}

/// A consumer's info as JetStream has it.
async fn describe(handler: &ApiHandler, info: ConsumerInfo) -> Value {
    let config = info.config.unwrap_or_default();
    let nats = config.nats.clone().unwrap_or_default();
    let delivered = info.delivered.unwrap_or_default();

    let consumer = ConsumerRef {
        stream: info.stream.clone(),
        name: config.name.clone(),
        id: info.id,
    };
    let post = post_for(&consumer, &nats.deliver_subject);
    let is_bound =
        !post.subject.is_empty() && handler.port.bus.is_bound(&post, &nats.deliver_group);
    // The info must not overtake the deliveries that it no longer counts as pending.
    if is_bound && delivered.consumer_seq > 0 {
        handler.service.await_pushed(&consumer).await;
    }

    let lane = format!("{}.{}", info.stream, config.name);
    let waiting_pulls = handler.port.waiting_pulls.lock().get(&lane).copied();
    let mut described = json!({
        "stream_name": info.stream,
        "name": config.name,
        "created": time::format(info.created_unix_nanos),
        "config": describe_settings(&config, &nats),
        "delivered": SequencePair::from(delivered),
        "ack_floor": SequencePair::from(info.ack_floor.unwrap_or_default()),
        "num_ack_pending": info.num_ack_pending,
        "num_redelivered": info.num_redelivered,
        "num_waiting": waiting_pulls.unwrap_or(0),
        "num_pending": info.num_pending,
        "push_bound": is_bound,
        "ts": handler.service.env().now().to_rfc3339(),
    });

    if info.pause_remaining > 0 {
        described["paused"] = true.into();
        described["pause_remaining"] = as_go_duration(info.pause_remaining).into();
    }
    if info.num_dead_letters_waiting > 0 {
        described["num_dead_letters_waiting"] = info.num_dead_letters_waiting.into();
        described["dead_letter_error"] = info.dead_letter_error.into();
    }
    described
}

/// A consumer's settings, with its filter in the form in which the client gave it.
fn describe_settings(config: &ConsumerConfig, nats: &NatsDelivery) -> Value {
    let mut described = consumer_to_json(config);
    let Value::Object(settings) = &mut described else {
        return described;
    };

    if config.filter_subjects.len() < 2 && !nats.filter_as_list {
        settings.shift_remove("filter_subjects");
        if let Some(filter) = config.filter_subjects.first() {
            settings.insert("filter_subject".to_owned(), json!(filter));
        }
    }
    if config.inactive_threshold == 0 {
        settings.shift_remove("inactive_threshold");
    }
    settings.entry("num_replicas").or_insert(json!(0));
    if nats.deliver_subject.is_empty() {
        settings.insert("max_waiting".to_owned(), nats.waiting_pulls_max().into());
    }
    described
}
