//! Getting and deleting one message.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Deserialize;
use serde_json::{Value, json};
use tallystream_proto::{
    peer::Scan,
    v1::{DeleteMessageRequest, Error, Reason},
};

use super::{ApiHandler, request::read, success};
use crate::api::{
    nats::{consumers::delivery::stored_headers, wire::headers},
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
    pub no_hdr: bool,
    pub batch: u64,
    pub max_bytes: u64,
    pub multi_last: Vec<String>,
    pub up_to_seq: u64,
    pub up_to_time: Option<String>,
}

pub fn instant(field: &str, text: Option<&str>) -> Result<Option<u64>, Error> {
    let malformed = || {
        Reason::BadRequest.because(format!(
            "{field} must be a time such as 2030-01-31T12:00:00Z"
        ))
    };
    text.map(|text| time::parse(text).ok_or_else(malformed))
        .transpose()
}

impl Get {
    pub fn is_for_several(&self) -> bool {
        self.batch > 0 || !self.multi_last.is_empty()
    }

    /// Where to look for the first message.
    pub fn scan(&self) -> Result<Scan, Error> {
        let start_time = instant("start_time", self.start_time.as_deref())?;
        let (has_last, has_next) = (!self.last_by_subj.is_empty(), !self.next_by_subj.is_empty());
        let flaw = if self.up_to_seq > 0 || self.up_to_time.is_some() {
            "up_to_seq and up_to_time need multi_last"
        } else if has_last && (self.seq > 0 || has_next || start_time.is_some() || self.batch > 0) {
            "last_by_subj has to stand alone"
        } else if self.seq > 0 && start_time.is_some() {
            "give seq or start_time, and not both"
        } else if has_last {
            return Ok(Scan {
                filter: self.last_by_subj.clone(),
                from: u64::MAX,
                backward: true,
                ..Scan::default()
            });
        } else if has_next || start_time.is_some() || self.seq > 0 {
            let to = if has_next || start_time.is_some() || self.batch > 0 {
                u64::MAX
            } else {
                self.seq
            };
            let (filter, from_time) = (self.next_by_subj.clone(), start_time.unwrap_or(0));
            return Ok(Scan {
                filter,
                from: self.seq,
                to,
                from_time,
                ..Scan::default()
            });
        } else {
            "give seq, last_by_subj, next_by_subj or start_time"
        };
        Err(Reason::BadRequest.because(flaw))
    }
}

pub async fn get(handler: &ApiHandler, stream: &str, body: &[u8]) -> Result<Value, Error> {
    let get: Get = read(body)?;
    if get.is_for_several() || get.max_bytes > 0 {
        return Err(
            Reason::BadRequest.because("batch, max_bytes and multi_last are for direct gets")
        );
    }
    let message = handler
        .service
        .find_message(stream, get.scan()?, false)
        .await?;
    let mut described = json!({ "subject": message.subject, "seq": message.seq, "time": time::format(message.time_unix_nanos) });
    let mut block = Vec::new();
    headers::encode(
        "",
        stored_headers(&message).filter(|_| !get.no_hdr),
        &mut block,
    );
    for (field, bytes) in [("hdrs", &block[..]), ("data", &message.body)] {
        if !bytes.is_empty() {
            described[field] = BASE64_STANDARD.encode(bytes).into();
        }
    }
    Ok(json!({ "message": described }))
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

    let request = DeleteMessageRequest {
        stream: stream.to_owned(),
        seq: read::<Request>(body)?.seq,
        producer: None,
    };
    handler
        .service
        .delete_message(request)
        .await
        .map(|_| success())
}
