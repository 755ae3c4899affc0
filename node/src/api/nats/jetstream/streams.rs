//! The requests about streams.

use serde::Deserialize;
use serde_json::{Value, json};
use tallystream_core::stream::settings::{Configuration, has_chosen_window};
use tallystream_proto::{quoted, v1::*};

use super::{
    ApiHandler, Page,
    request::{NO_TIME, Object, drop_defaults, object, read},
    success,
};
use crate::api::{
    json::{config_to_json, merge_config},
    nats::{
        port::node_name,
        replies::{STREAM_NAME_MISMATCH, bad_request, error_to_json},
    },
    time,
};

/// The subjects in one answer.
const SUBJECTS_MAX: usize = 100_000;

/// Applies the settings of a request about the stream that `config` names.
fn configure(mut config: StreamConfig, mut settings: Object) -> Result<StreamConfig, Error> {
    let name = config.name.clone();
    drop_defaults(&mut settings);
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
    let config = Some(configure(
        StreamConfig {
            name: name.to_owned(),
            ..StreamConfig::default()
        },
        object(body)?,
    )?);
    let created = handler
        .service
        .create_stream(CreateStreamRequest { config })
        .await?;
    Ok(describe(handler, &created.info.unwrap_or_default()))
}

/// What an update starts from, where JetStream starts from the defaults.
///
/// A client reads the settings into its own types and sends them back, and so drops those that it
/// does not know. Ours are therefore kept unless the request names them. So are the two whose loss
/// would miscount: counters cannot be switched on again in a stream with data, and a shorter window
/// lets a retry count twice.
fn kept_settings(old: &StreamConfig, settings: &Object) -> Result<StreamConfig, Error> {
    let mut kept = StreamConfig {
        name: old.name.clone(),
        ..StreamConfig::default()
    };
    let mut start = Object::new();
    for setting in StreamConfig::settings() {
        let is_named = settings.contains_key(setting.name);
        if setting.is_extension && !is_named {
            start.extend(
                setting
                    .written_value(old)
                    .map(|value| (setting.name.to_owned(), value)),
            );
        }
        // The service keeps a setting of level 2 unless the update names it. A value that is the
        // default would be dropped from the request, so the setting is named here.
        if setting.level() > tallystream_proto::Level::ONE && is_named {
            start.insert(setting.name.to_owned(), Value::Null);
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
    let mut settings = object(body)?;
    let old = get(handler, name).await?.config.unwrap_or_default();
    let kept = kept_settings(&old, &settings)?;

    let upstreams = settings
        .iter_mut()
        .filter(|(field, _)| *field == "sources" || *field == "mirror");
    let mut known: Vec<_> = old.upstreams().collect();
    for source in upstreams
        .flat_map(|(_, value)| items(value))
        .filter_map(Value::as_object_mut)
    {
        let is_named =
            |field: &str, value: &str| source.get(field).is_none_or(|given| given == value);
        if let Some(place) = known
            .iter()
            .position(|it| is_named("name", &it.name) && is_named("link", &it.link))
        {
            source.insert("link".to_owned(), known.remove(place).link.as_str().into());
        }
    }
    let updated = handler
        .service
        .update_stream(UpdateStreamRequest {
            config: Some(configure(kept, settings)?),
        })
        .await?;
    Ok(describe(handler, &updated.info.unwrap_or_default()))
}

fn items(value: &mut Value) -> &mut [Value] {
    match value {
        Value::Array(items) => items,
        one => std::slice::from_mut(one),
    }
}

async fn get(handler: &ApiHandler, name: &str) -> Result<StreamInfo, Error> {
    let request = GetStreamRequest {
        name: name.to_owned(),
        stale: false,
    };
    Ok(handler
        .service
        .get_stream(request)
        .await?
        .info
        .unwrap_or_default())
}

pub async fn info(handler: &ApiHandler, name: &str, body: &[u8]) -> Result<Value, Error> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Request {
        subjects_filter: String,
        offset: usize,
    }

    let Request {
        subjects_filter,
        offset,
    } = read(body)?;
    let mut described = describe(handler, &get(handler, name).await?);
    let (mut subjects, mut total) = (Object::new(), 0);
    let mut request = ListSubjectsRequest {
        stream: name.to_owned(),
        filters: vec![subjects_filter],
        ..ListSubjectsRequest::default()
    };
    // Clients ask for further pages while the total is above what they have, so it need not be the
    // whole truth.
    while !request.filters[0].is_empty() && total <= offset.saturating_add(SUBJECTS_MAX) {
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
    if !subjects.is_empty() {
        described["state"]["subjects"] = subjects.into();
    }
    (described["total"], described["offset"], described["limit"]) =
        (total.into(), offset.into(), SUBJECTS_MAX.into());
    Ok(described)
}

async fn page(handler: &ApiHandler, body: &[u8], limit: usize) -> Result<Page, Error> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Request {
        subject: String,
        offset: usize,
    }

    let Request { subject, offset } = read(body)?;
    Ok(Page::of(
        handler.service.stream_names(&subject).await?,
        offset,
        limit,
    ))
}

pub async fn names(handler: &ApiHandler, body: &[u8]) -> Result<Value, Error> {
    let page = page(handler, body, Page::NAMES_MAX).await?;
    Ok(page.with("streams", page.names.clone()))
}

pub async fn list(handler: &ApiHandler, body: &[u8]) -> Result<Value, Error> {
    let info = |name: String| async move { Ok(describe(handler, &get(handler, &name).await?)) };
    Ok(page(handler, body, Page::INFOS_MAX)
        .await?
        .described("streams", info)
        .await)
}

pub async fn purge(handler: &ApiHandler, name: &str, body: &[u8]) -> Result<Value, Error> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Request {
        filter: String,
        seq: u64,
        keep: u64,
    }

    let Request { filter, seq, keep } = read(body)?;
    let request = PurgeStreamRequest {
        name: name.to_owned(),
        filter,
        seq,
        keep,
        producer: None,
    };
    Ok(json!({ "success": true, "purged": handler.service.purge_stream(request).await?.purged }))
}

pub async fn delete(handler: &ApiHandler, name: &str) -> Result<Value, Error> {
    handler
        .service
        .delete_stream(DeleteStreamRequest {
            name: name.to_owned(),
            force: false,
        })
        .await
        .map(|_| success())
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

    let id_of = |name: String| {
        let id = name.strip_prefix("node-").and_then(|id| id.parse().ok());
        id.ok_or_else(|| {
            Reason::BadRequest.because(format!(
                "nodes are named node-ID, and not {}",
                quoted(&name)
            ))
        })
    };
    let to = read::<Request>(body)?
        .placement
        .preferred
        .map_or(Ok(0), id_of)?;
    handler
        .service
        .step_down(StepDownRequest {
            stream: name.to_owned(),
            to,
        })
        .await
        .map(|_| success())
}

fn describe(handler: &ApiHandler, info: &StreamInfo) -> Value {
    let (state, config) = (
        info.state.unwrap_or_default(),
        info.config.clone().unwrap_or_default(),
    );
    let stamp = |time| {
        if time == 0 {
            NO_TIME.to_owned()
        } else {
            time::format(time)
        }
    };
    let followers = info
        .replicas
        .iter()
        .filter(|replica| replica.node != info.leader)
        .map(|replica| {
            json!({
                "name": node_name(replica.node),
                "current": replica.online && replica.lag == 0,
                "offline": !replica.online,
                "active": 0,
                "lag": replica.lag,
            })
        });
    let mut described = json!({
        "config": config_to_json(&config),
        "created": time::format(info.created_unix_nanos),
        "state": {
            "messages": state.messages,
            "bytes": state.bytes,
            "first_seq": state.first_seq,
            "first_ts": stamp(info.first_time_unix_nanos),
            "last_seq": state.last_seq,
            "last_ts": stamp(info.last_time_unix_nanos),
            "consumer_count": state.consumer_count,
        },
        "cluster": { "name": handler.port.cluster_name, "replicas": followers.collect::<Vec<_>>() },
        "ts": handler.service.env().now().to_rfc3339(),
    });
    for (field, value) in [
        ("sealed", json!(false)),
        ("mirror_direct", json!(false)),
        ("compression", json!("none")),
    ] {
        described["config"][field] = value;
    }
    // JetStream leaves these out when they are 0.
    for (field, count) in [
        ("num_subjects", state.num_subjects),
        ("num_deleted", state.num_deleted),
    ] {
        if count > 0 {
            described["state"][field] = count.into();
        }
    }
    if info.leader != 0 {
        described["cluster"]["leader"] = node_name(info.leader).into();
    }
    let now = handler.service.env().now().0;
    let of_kind = |kind| {
        info.sources
            .iter()
            .filter(move |source| source.kind() == kind)
            .map(|source| describe_source(source, now))
    };
    if let Some(mirror) = of_kind(SourceKind::Mirror).next() {
        described["mirror"] = mirror;
    }
    if !config.sources.is_empty() {
        described["sources"] = of_kind(SourceKind::Source).collect();
    }
    described
}

fn describe_source(source: &SourceInfo, now: u64) -> Value {
    let silence = now.saturating_sub(source.last_contact_unix_nanos);
    let active = if source.last_contact_unix_nanos == 0 {
        json!(-1)
    } else {
        json!(silence)
    };
    let mut described = json!({ "name": source.name, "lag": source.lag, "active": active });
    if let Some((link, name)) = source.name.split_once('/') {
        (described["link"], described["name"]) = (link.into(), name.into());
    }
    if !source.error.is_empty() {
        described["error"] = error_to_json(&Reason::Unavailable.because(&source.error));
    }
    described
}
