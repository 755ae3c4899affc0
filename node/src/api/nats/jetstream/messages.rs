//! Getting and deleting one message.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Deserialize;
use serde_json::{Value, json};
use tallystream_core::stream::names;
use tallystream_proto::{
    peer::Scan,
    v1::{DeleteMessageRequest, Error, Message, Reason},
};

use super::{handler::ApiHandler, request};
use crate::api::{
    nats::{replies::success, wire::headers},
    time,
};

/// Which messages a get asks for. Only a direct get can ask for several.
#[derive(Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Get {
    pub seq: u64,
    pub last_by_subj: String,
    pub next_by_subj: String,
    pub start_time: Option<String>,
    /// Whether the answer leaves out the message's headers.
    pub no_hdr: bool,
    pub batch: u64,
    pub max_bytes: u64,
    /// Filters. The get asks for the last message of each subject that matches one.
    pub multi_last: Vec<String>,
    pub up_to_seq: u64,
    pub up_to_time: Option<String>,
}

impl Get {
    pub fn is_for_several(&self) -> bool {
        self.batch > 0 || !self.multi_last.is_empty()
    }

    /// Whether the get says nothing about which messages it wants.
    pub fn is_empty(&self) -> bool {
        *self
            == Self {
                batch: self.batch,
                ..Self::default()
            }
    }

    /// Where to look for the first message. This fails if the fields do not go together.
    pub fn scan(&self) -> Result<Scan, Error> {
        let refuse = |flaw: &str| Err(Reason::BadRequest.because(flaw));

        let start_time = parse_time("start_time", self.start_time.as_deref())?;
        if self.up_to_seq > 0 || self.up_to_time.is_some() {
            return refuse("up_to_seq and up_to_time need multi_last");
        }
        let has_seq = self.seq > 0;
        let searches_forward = !self.next_by_subj.is_empty() || start_time.is_some();

        if !self.last_by_subj.is_empty() {
            if has_seq || searches_forward || self.batch > 0 {
                return refuse("last_by_subj has to stand alone");
            }
            return Ok(Scan {
                filter: self.last_by_subj.clone(),
                from: u64::MAX,
                backward: true,
                ..Scan::default()
            });
        }

        if has_seq && start_time.is_some() {
            return refuse("give seq or start_time, and not both");
        }
        if !has_seq && !searches_forward {
            return refuse("give seq, last_by_subj, next_by_subj or start_time");
        }
        let to = if searches_forward || self.batch > 0 {
            u64::MAX
        } else {
            self.seq
        };
        Ok(Scan {
            filter: self.next_by_subj.clone(),
            from: self.seq,
            to,
            from_time: start_time.unwrap_or(0),
            ..Scan::default()
        })
    }
}

/// Reads the time in a request's `field`, if it has one, as nanoseconds since 1970.
pub fn parse_time(field: &str, text: Option<&str>) -> Result<Option<u64>, Error> {
    let Some(text) = text else {
        return Ok(None);
    };
    let Some(unix_nanos) = time::parse(text) else {
        let message = format!("{field} must be a time such as 2030-01-31T12:00:00Z");
        return Err(Reason::BadRequest.because(message));
    };
    Ok(Some(unix_nanos))
}

pub async fn get(handler: &ApiHandler, stream: &str, body: &[u8]) -> Result<Value, Error> {
    let get: Get = request::parse(body)?;
    if get.is_for_several() || get.max_bytes > 0 {
        let message = "batch, max_bytes and multi_last are for direct gets";
        return Err(Reason::BadRequest.because(message));
    }

    let scan = get.scan()?;
    // Clients pass a user's empty name on, and expect to hear that there is no such object.
    if let Err(flaw) = names::filter_or_all(&scan.filter) {
        return Err(Reason::MessageNotFound.because(flaw.message));
    }
    let message = handler.service.find_message(stream, scan, false).await?;
    Ok(json!({ "message": describe(&message, &get) }))
}

fn describe(message: &Message, get: &Get) -> Value {
    let mut header_block = Vec::new();
    if !get.no_hdr {
        headers::encode("", headers::of_message(message), &mut header_block);
    }

    let mut described = json!({
        "subject": message.subject,
        "seq": message.seq,
        "time": time::format(message.time_unix_nanos),
    });
    if !header_block.is_empty() {
        described["hdrs"] = BASE64_STANDARD.encode(&header_block).into();
    }
    if !message.body.is_empty() {
        described["data"] = BASE64_STANDARD.encode(&message.body).into();
    }
    described
}

pub async fn delete(handler: &ApiHandler, stream: &str, body: &[u8]) -> Result<Value, Error> {
    #[derive(Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Request {
        seq: u64,
        /// Some clients never set it, so its absence cannot be taken for a wish to overwrite the
        /// bytes.
        #[serde(rename = "no_erase")]
        _no_erase: bool,
    }

    let Request { seq, .. } = request::parse(body)?;
    let request = DeleteMessageRequest {
        stream: stream.to_owned(),
        seq,
        producer: None,
    };
    handler.service.delete_message(request).await?;
    Ok(success())
}
