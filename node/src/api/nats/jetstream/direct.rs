//! Direct gets. The answers are the messages themselves, and a failure is a status.

use tallystream_proto::{
    peer::Scan,
    v1::{Error, ListMessagesRequest, ListSubjectsRequest, Message, Reason},
};
use tokio::time::sleep;

use super::{
    ApiHandler,
    messages::{Get, instant},
    request::read,
};
use crate::{
    api::{
        nats::{
            RETRY_PAUSE,
            consumers::delivery::stored_headers,
            replies::{Inbox, is_absent},
            wire::headers,
        },
        time,
    },
    service::Post,
};

/// The subjects that one `multi_last` may cover.
const SUBJECTS_MAX: usize = 1024;
/// Of their messages this much is read along with them, and the rest one by one.
const HELD_BYTES_MAX: usize = 1 << 20;
/// A batch ends after this much, whatever its `max_bytes`.
const BATCH_BYTES_MAX: u64 = 64 << 20;

/// Why nothing, or nothing more, is sent.
pub struct Status(pub String);

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        Self(match error.reason() {
            Reason::MessageNotFound => "404 Message Not Found".to_owned(),
            Reason::BadRequest => format!("408 Bad Request - {error}"),
            reason if reason.is_denial() => format!("403 {error}"),
            _ if is_absent(&error) => "503".to_owned(),
            _ => format!("503 {error}"),
        })
    }
}

fn status(words: &str) -> Status {
    Status(words.to_owned())
}

/// Makes the headers with which messages are sent.
#[derive(Default)]
pub struct Encoder {
    block: Vec<u8>,
    /// The last that was written. The messages of one log entry have the same.
    time: (u64, String),
}

impl Encoder {
    pub fn headers(&mut self, stream: &str, message: &Message, more: &[(&str, &str)]) -> &[u8] {
        if self.time.0 != message.time_unix_nanos || self.time.1.is_empty() {
            self.time = (
                message.time_unix_nanos,
                time::format(message.time_unix_nanos),
            );
        }
        let mut seq = itoa::Buffer::new();
        let origin = [
            ("Nats-Stream", stream),
            ("Nats-Subject", &message.subject),
            ("Nats-Sequence", seq.format(message.seq)),
            ("Nats-Time-Stamp", &self.time.1),
        ];
        self.block.clear();
        headers::encode(
            "",
            stored_headers(message)
                .chain(origin)
                .chain(more.iter().copied()),
            &mut self.block,
        );
        &self.block
    }
}

struct Sender<'a> {
    handler: &'a ApiHandler,
    stream: &'a str,
    reply: &'a Inbox,
    get: Get,
    sent: u64,
    sent_bytes: u64,
    last_seq: u64,
}

/// `target` is the stream, and perhaps a subject whose last message is wanted.
pub async fn answer(handler: &ApiHandler, target: &str, reply: &Inbox, body: &[u8]) {
    let answering = async {
        let (stream, subject) = target.split_once('.').unwrap_or((target, ""));
        if !handler.service.allows_direct_gets(stream).await? {
            return Err(status("503"));
        }
        let mut get: Get =
            read(body).map_err(|error| Status(format!("408 Malformed Request - {error}")))?;
        if !subject.is_empty()
            && !std::mem::replace(&mut get.last_by_subj, subject.to_owned()).is_empty()
        {
            return Err(status("408 Bad Request - the subject is given twice"));
        }
        if get
            == (Get {
                batch: get.batch,
                ..Get::default()
            })
        {
            return Err(status("408 Empty Request"));
        }
        let mut sender = Sender {
            handler,
            stream,
            reply,
            get,
            sent: 0,
            sent_bytes: 0,
            last_seq: 0,
        };
        if !sender.get.multi_last.is_empty() {
            Box::pin(sender.send_last_of_each()).await
        } else if sender.get.is_for_several() {
            Box::pin(sender.send_batch()).await
        } else {
            sender.post(
                &handler
                    .service
                    .find_message(stream, sender.get.scan()?, false)
                    .await?,
                &[],
            );
            Ok(())
        }
    };
    if !reply.subject.is_empty()
        && let Err(Status(status)) = answering.await
    {
        handler.port.status(reply, &status, &[]);
    }
}

impl Sender<'_> {
    fn post(&mut self, message: &Message, more: &[(&str, &str)]) {
        let mut encoder = Encoder::default();
        let block = if self.get.no_hdr {
            &[]
        } else {
            encoder.headers(self.stream, message, more)
        };
        self.handler.port.bus.post(&Post {
            headers: block,
            body: &message.body,
            ..self.reply.post()
        });
        self.sent_bytes += (message.subject.len() + block.len() + message.body.len()) as u64;
        (self.sent, self.last_seq) = (self.sent + 1, message.seq);
    }

    /// Sends one of `total` messages, at the subscriber's pace.
    async fn post_one_of(&mut self, message: &Message, total: u64) {
        while self.handler.port.bus.is_congested(&self.reply.post()) {
            sleep(RETRY_PAUSE).await;
        }
        let [pending, last] =
            [total.saturating_sub(self.sent + 1), self.last_seq].map(|number| number.to_string());
        self.post(
            message,
            &[
                ("Nats-Num-Pending", &pending),
                ("Nats-Last-Sequence", &last),
            ],
        );
    }

    fn has_room(&self) -> bool {
        let bytes_max = if self.get.max_bytes == 0 {
            BATCH_BYTES_MAX
        } else {
            self.get.max_bytes.min(BATCH_BYTES_MAX)
        };
        (self.get.batch == 0 || self.sent < self.get.batch)
            && self.sent_bytes < bytes_max
            && self.handler.port.bus.is_heard(&self.reply.post())
    }

    fn end(&self, total: u64, up_to: Option<u64>) {
        let [pending, last] =
            [total.saturating_sub(self.sent), self.last_seq].map(|number| number.to_string());
        let up_to = up_to.map(|seq| seq.to_string());
        let mut headers = vec![
            ("Nats-Num-Pending", pending.as_str()),
            ("Nats-Last-Sequence", &last),
        ];
        headers.extend(up_to.as_deref().map(|seq| ("Nats-UpTo-Sequence", seq)));
        self.handler.port.status(self.reply, "204 EOB", &headers);
    }

    async fn send_batch(&mut self) -> Result<(), Status> {
        let (service, scan) = (&self.handler.service, self.get.scan()?);
        let mut total = service.count_messages(self.stream, scan.clone()).await?;
        let mut request = ListMessagesRequest {
            stream: self.stream.to_owned(),
            filter: scan.filter,
            start_seq: scan.from,
            start_time_unix_nanos: scan.from_time,
            ..ListMessagesRequest::default()
        };
        while self.has_room() {
            // One more than is wanted shows whether there are more.
            request.page_size = (self.get.batch - self.sent)
                .saturating_add(1)
                .try_into()
                .unwrap_or(u32::MAX);
            let page = service.list_messages(request.clone()).await?;
            total =
                total.max(self.sent + page.messages.len() as u64 + u64::from(page.next_seq != 0));
            let known = self.sent + page.messages.len() as u64;
            for message in &page.messages {
                if self.has_room() {
                    self.post_one_of(message, total).await;
                }
            }
            if page.next_seq == 0 {
                total = known;
                break;
            }
            request.start_seq = page.next_seq;
        }
        if self.sent == 0 {
            return Err(status("404 Message Not Found"));
        }
        self.end(total, None);
        Ok(())
    }

    async fn find(&self, scan: Scan) -> Result<Option<Message>, Error> {
        match self
            .handler
            .service
            .find_message(self.stream, scan, false)
            .await
        {
            Err(error) if error.reason() == Reason::MessageNotFound => Ok(None),
            found => found.map(Some),
        }
    }

    async fn last_on(&self, subject: &str, up_to: u64) -> Result<Option<Message>, Error> {
        self.find(Scan {
            filter: subject.to_owned(),
            from: up_to,
            backward: true,
            ..Scan::default()
        })
        .await
    }

    /// The last sequence that counts.
    async fn up_to(&self) -> Result<u64, Error> {
        let get = &self.get;
        let is_mixed = !get.last_by_subj.is_empty()
            || !get.next_by_subj.is_empty()
            || get.start_time.is_some();
        if is_mixed || get.up_to_seq > 0 && get.up_to_time.is_some() {
            return Err(Reason::BadRequest
                .because("multi_last goes only with seq, and with up_to_seq or up_to_time"));
        }
        let Some(time) = instant("up_to_time", get.up_to_time.as_deref())? else {
            return Ok(if get.up_to_seq == 0 {
                u64::MAX
            } else {
                get.up_to_seq
            });
        };
        let later = self
            .find(Scan {
                from_time: time.saturating_add(1),
                to: u64::MAX,
                ..Scan::default()
            })
            .await?;
        Ok(later.map_or(u64::MAX, |later| later.seq - 1))
    }

    async fn send_last_of_each(&mut self) -> Result<(), Status> {
        let (up_to, filters) = (self.up_to().await?, self.get.multi_last.clone());
        let mut request = ListSubjectsRequest {
            stream: self.stream.to_owned(),
            filters,
            ..Default::default()
        };
        let (mut found, mut held_bytes, mut subjects) = (Vec::new(), 0, 0);
        loop {
            request.with_last_message = held_bytes < HELD_BYTES_MAX;
            let page = self.handler.service.list_subjects(request.clone()).await?;
            subjects += page.subjects.len();
            if subjects > SUBJECTS_MAX {
                return Err(status("413 Too Many Results"));
            }
            for state in page.subjects {
                held_bytes += state
                    .last_message
                    .as_ref()
                    .map_or(0, prost::Message::encoded_len);
                if state.last_seq <= up_to {
                    found.push((state.last_seq, state.subject, state.last_message));
                } else if let Some(earlier) = self.last_on(&state.subject, up_to).await? {
                    found.push((earlier.seq, state.subject, None));
                }
            }
            if page.next_page_token.is_empty() {
                break;
            }
            request.page_token = page.next_page_token;
        }
        found.retain(|(seq, ..)| *seq >= self.get.seq);
        found.sort_unstable_by_key(|(seq, ..)| *seq);
        let (mut total, &(newest, ..)) = (
            found.len() as u64,
            found.last().ok_or_else(|| status("404 No Results"))?,
        );
        for (_, subject, held) in found {
            if !self.has_room() {
                break;
            }
            match if held.is_some() {
                held
            } else {
                self.last_on(&subject, up_to).await?
            } {
                Some(message) => self.post_one_of(&message, total).await,
                None => total -= 1,
            }
        }
        self.end(
            total,
            Some(if up_to == u64::MAX {
                newest.max(self.last_seq)
            } else {
                up_to
            }),
        );
        Ok(())
    }
}
