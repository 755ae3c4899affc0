//! The requests about streams.

use serde::Deserialize;
use serde_json::{Value, json};
use tallystream_core::stream::settings::{Configuration, has_chosen_window};
use tallystream_proto::{quoted, v1::*};

use super::{
    handler::ApiHandler,
    page::Page,
    request::{self, Object},
    stream_info::{alternates, describe},
};
use crate::api::{
    json::merge_config,
    nats::{
        error_codes::STREAM_NAME_MISMATCH,
        replies::{bad_request, success},
    },
};

/// The most subjects in one answer.
const SUBJECTS_MAX: usize = 100_000;

/// Applies the settings of a request about the stream that `config` names.
fn configure(mut config: StreamConfig, mut settings: Object) -> Result<StreamConfig, Error> {
    let name = config.name.clone();
    request::drop_default_settings::<StreamConfig>(&mut settings);
    merge_config(&mut config, &settings)?;

    if config.name != name {
        let message = format!(
            "the subject names the stream {}, and the request {}",
            quoted(&name),
            quoted(&config.name)
        );
        return Err(bad_request(STREAM_NAME_MISMATCH, message));
    }
    Ok(config)
}

pub async fn create(handler: &ApiHandler, name: &str, body: &[u8]) -> Result<Value, Error> {
    let defaults = StreamConfig {
        name: name.to_owned(),
        ..StreamConfig::default()
    };
    let config = configure(defaults, request::parse_object(body)?)?;

    let request = CreateStreamRequest {
        config: Some(config),
    };
    let created = handler.service.create_stream(request).await;
    let created = created.map_err(|error| handler.reword_for_single_node(error))?;
    Ok(describe(handler, &created.info.unwrap_or_default()))
}

/// What an update starts from, where JetStream starts from the defaults.
///
/// A client reads the settings into its own types and sends them back, and so drops those that it
/// does not know. Tallystream's own are therefore kept unless the request names them. So are the
/// two whose loss would miscount: counters cannot be switched on again in a stream with data, and a
/// shorter window lets a retry count twice.
fn kept_settings(old: &StreamConfig, settings: &Object) -> Result<StreamConfig, Error> {
    let mut kept = StreamConfig {
        name: old.name.clone(),
        ..StreamConfig::default()
    };

    let mut start = Object::new();
    for setting in StreamConfig::settings() {
        let is_named = settings.contains_key(setting.name);
        if setting.is_extension
            && !is_named
            && let Some(value) = setting.written_value(old)
        {
            start.insert(setting.name.to_owned(), value);
        }
    }
    merge_config(&mut kept, &start)?;

    // Clients send `null` and 0 for what they were not given. A value in the request replaces these
    // later.
    kept.allow_msg_counter =
        old.allow_msg_counter && settings.get("allow_msg_counter").is_none_or(Value::is_null);
    if has_chosen_window(old) {
        kept.duplicate_window = old.duplicate_window;
    }

    Ok(kept)
}

pub async fn update(handler: &ApiHandler, name: &str, body: &[u8]) -> Result<Value, Error> {
    let mut settings = request::parse_object(body)?;
    let old = get(handler, name).await?.config.unwrap_or_default();
    let kept = kept_settings(&old, &settings)?;
    keep_links(&old, &mut settings);
    let config = configure(kept, settings)?;

    let request = UpdateStreamRequest {
        config: Some(config),
    };
    let updated = handler.service.update_stream(request).await;
    let updated = updated.map_err(|error| handler.reword_for_single_node(error))?;
    Ok(describe(handler, &updated.info.unwrap_or_default()))
}

/// Gives each source or mirror in `settings` the link that it has in `old`, since a client drops
/// that field too.
fn keep_links(old: &StreamConfig, settings: &mut Object) {
    let mut unmatched: Vec<_> = old.upstreams().collect();
    let requested = settings
        .iter_mut()
        .filter(|(field, _)| *field == "sources" || *field == "mirror")
        .flat_map(|(_, value)| as_list(value))
        .filter_map(Value::as_object_mut);

    for source in requested {
        let allows =
            |field: &str, value: &str| source.get(field).is_none_or(|given| given == value);
        let place = unmatched
            .iter()
            .position(|old| allows("name", &old.name) && allows("link", &old.link));
        if let Some(place) = place {
            let old_source = unmatched.remove(place);
            source.insert("link".to_owned(), old_source.link.as_str().into());
        }
    }
}

/// The items of an array, or any other value as a list of one.
fn as_list(value: &mut Value) -> &mut [Value] {
    match value {
        Value::Array(items) => items,
        single => std::slice::from_mut(single),
    }
}

pub async fn get(handler: &ApiHandler, name: &str) -> Result<StreamInfo, Error> {
    get_with(handler, name, false).await
}

async fn get_with(
    handler: &ApiHandler,
    name: &str,
    deleted_details: bool,
) -> Result<StreamInfo, Error> {
    let request = GetStreamRequest {
        name: name.to_owned(),
        stale: false,
        deleted_details,
    };
    let response = handler.service.get_stream(request).await?;
    Ok(response.info.unwrap_or_default())
}

pub async fn info(handler: &ApiHandler, name: &str, body: &[u8]) -> Result<Value, Error> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Request {
        subjects_filter: String,
        deleted_details: bool,
        offset: usize,
    }

    let Request {
        subjects_filter,
        deleted_details,
        offset,
    } = request::parse(body)?;
    let info = get_with(handler, name, deleted_details).await?;
    let mut described = describe(handler, &info);
    if let Some(alternates) = alternates(handler, &info) {
        described["alternates"] = alternates;
    }

    let (subjects, total) = count_subjects(handler, name, subjects_filter, offset).await?;
    if !subjects.is_empty() {
        described["state"]["subjects"] = subjects.into();
    }
    described["total"] = total.into();
    described["offset"] = offset.into();
    described["limit"] = SUBJECTS_MAX.into();
    Ok(described)
}

/// Returns the number of messages on each subject that matches `filter`, for one page from `offset`
/// on, and the total of such subjects. An empty filter asks for none.
///
/// Clients ask for further pages while the total is above what they have, so the count stops once
/// it is past this page.
async fn count_subjects(
    handler: &ApiHandler,
    stream: &str,
    filter: String,
    offset: usize,
) -> Result<(Object, usize), Error> {
    let mut subjects = Object::new();
    let mut total = 0;
    if filter.is_empty() {
        return Ok((subjects, total));
    }

    let mut request = ListSubjectsRequest {
        stream: stream.to_owned(),
        filters: vec![filter],
        ..ListSubjectsRequest::default()
    };
    while total <= offset.saturating_add(SUBJECTS_MAX) {
        let page = handler.service.list_subjects(request.clone()).await?;
        for state in page.subjects {
            total += 1;
            if total > offset && subjects.len() < SUBJECTS_MAX {
                subjects.insert(state.subject, state.messages.into());
            }
        }
        if page.next_page_token.is_empty() {
            break;
        }
        request.page_token = page.next_page_token;
    }
    Ok((subjects, total))
}

pub async fn names(handler: &ApiHandler, body: &[u8]) -> Result<Value, Error> {
    let page = requested_page(handler, body, Page::NAMES_MAX).await?;
    Ok(page.with_names("streams"))
}

pub async fn list(handler: &ApiHandler, body: &[u8]) -> Result<Value, Error> {
    let page = requested_page(handler, body, Page::INFOS_MAX).await?;
    let info_of = |name: String| async move {
        let info = get(handler, &name).await?;
        Ok(describe(handler, &info))
    };
    Ok(page.with_infos("streams", info_of).await)
}

async fn requested_page(handler: &ApiHandler, body: &[u8], limit: usize) -> Result<Page, Error> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Request {
        subject: String,
        offset: usize,
    }

    let Request { subject, offset } = request::parse(body)?;
    let names = handler.service.stream_names(&subject).await?;
    Ok(Page::of(names, offset, limit))
}

pub async fn purge(handler: &ApiHandler, name: &str, body: &[u8]) -> Result<Value, Error> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Request {
        filter: String,
        seq: u64,
        keep: u64,
    }

    let Request { filter, seq, keep } = request::parse(body)?;
    let request = PurgeStreamRequest {
        name: name.to_owned(),
        filter,
        seq,
        keep,
        producer: None,
    };
    let response = handler.service.purge_stream(request).await?;
    Ok(json!({ "success": true, "purged": response.purged }))
}

pub async fn delete(handler: &ApiHandler, name: &str) -> Result<Value, Error> {
    let request = DeleteStreamRequest {
        name: name.to_owned(),
        force: false,
    };
    handler.service.delete_stream(request).await?;
    Ok(success())
}

pub async fn step_down(handler: &ApiHandler, name: &str, body: &[u8]) -> Result<Value, Error> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Request {
        placement: Placement,
    }

    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Placement {
        preferred: Option<String>,
    }

    let Request { placement } = request::parse(body)?;
    let to = match placement.preferred {
        Some(node_name) => parse_node_name(&node_name)?,
        None => 0,
    };

    let request = StepDownRequest {
        stream: name.to_owned(),
        to,
    };
    handler.service.step_down(request).await?;
    Ok(success())
}

/// The id in a name such as `node-3`.
fn parse_node_name(name: &str) -> Result<u64, Error> {
    let id = name.strip_prefix("node-").and_then(|id| id.parse().ok());
    id.ok_or_else(|| {
        let message = format!("nodes are named node-ID, and not {}", quoted(name));
        Reason::BadRequest.because(message)
    })
}
