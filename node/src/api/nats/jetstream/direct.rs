//! Direct gets. The answers are the messages themselves, and a failure is a status.

use tallystream_proto::{
    header,
    peer::Scan,
    v1::{Error, ListMessagesRequest, ListSubjectsRequest, Message, Reason},
};
use tokio::time::sleep;

use super::{
    handler::ApiHandler,
    messages::{Get, parse_time},
    request,
};
use crate::{
    api::{
        nats::{
            port::RETRY_PAUSE,
            replies::{Inbox, NO_RESPONDERS, is_absent},
            wire::headers,
        },
        time,
    },
    service::Post,
};

/// The most subjects that one `multi_last` may cover.
const SUBJECTS_MAX: usize = 1024;
/// This much of their messages is read along with the subjects, and the rest one by one.
const HELD_BYTES_MAX: usize = 1 << 20;
/// A batch ends after this much, whatever its `max_bytes`.
const BATCH_BYTES_MAX: u64 = 64 << 20;
/// The status for a get that finds nothing.
const MESSAGE_NOT_FOUND: &str = "404 Message Not Found";

/// A code and its words, which say why nothing, or nothing more, is sent.
pub struct Status(pub String);

impl Status {
    fn new(status: &str) -> Self {
        Self(status.to_owned())
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        match error.reason() {
            Reason::MessageNotFound => Self::new(MESSAGE_NOT_FOUND),
            Reason::BadRequest => Self(format!("408 Bad Request - {error}")),
            reason if reason.is_denial() => Self(format!("403 {error}")),
            _ if is_absent(&error) => Self::new(NO_RESPONDERS),
            _ => Self(format!("503 {error}")),
        }
    }
}

/// Makes the headers with which messages are sent.
#[derive(Default)]
pub struct HeaderEncoder {
    block: Vec<u8>,
    /// The time of the last message. The messages of one log entry have the same.
    time_unix_nanos: u64,
    /// That time as text. It is empty before the first message.
    time_text: String,
}

impl HeaderEncoder {
    /// The block of the message's own headers, those that say where it is stored, and `extra`.
    pub fn encode(&mut self, stream: &str, message: &Message, extra: &[(&str, &str)]) -> &[u8] {
        if self.time_unix_nanos != message.time_unix_nanos || self.time_text.is_empty() {
            self.time_unix_nanos = message.time_unix_nanos;
            self.time_text = time::format(message.time_unix_nanos);
        }

        let mut digits = itoa::Buffer::new();
        let location = [
            (header::STREAM, stream),
            (header::SUBJECT, &message.subject),
            (header::SEQUENCE, digits.format(message.seq)),
            (header::TIME_STAMP, &self.time_text),
        ];
        let all_headers = headers::of_message(message)
            .chain(location)
            .chain(extra.iter().copied());

        self.block.clear();
        headers::encode("", all_headers, &mut self.block);
        &self.block
    }
}

/// Answers a direct get. `target` is the stream, and perhaps a subject whose last message is
/// wanted.
pub async fn answer(handler: &ApiHandler, target: &str, reply: &Inbox, body: &[u8]) {
    if reply.subject.is_empty() {
        return;
    }
    if let Err(Status(status)) = send_messages(handler, target, reply, body).await {
        handler.port.send_status(reply, &status, &[]);
    }
}

async fn send_messages(
    handler: &ApiHandler,
    target: &str,
    reply: &Inbox,
    body: &[u8],
) -> Result<(), Status> {
    let (stream, subject) = target.split_once('.').unwrap_or((target, ""));
    let Some(stream) = &handler.service.stream_for_direct_gets(stream).await? else {
        return Err(Status::new(NO_RESPONDERS));
    };

    let mut sender = Sender {
        handler,
        stream,
        reply,
        get: parse_get(subject, body)?,
        sent: 0,
        sent_bytes: 0,
        last_seq: 0,
    };
    if !sender.get.multi_last.is_empty() {
        Box::pin(sender.send_last_of_each()).await
    } else if sender.get.is_for_several() {
        Box::pin(sender.send_batch()).await
    } else {
        sender.send_one().await
    }
}

/// Reads a get from its body, and from the `subject` that follows the stream in its own subject.
fn parse_get(subject: &str, body: &[u8]) -> Result<Get, Status> {
    let mut get: Get =
        request::parse(body).map_err(|error| Status(format!("408 Malformed Request - {error}")))?;

    if !subject.is_empty() {
        if !get.last_by_subj.is_empty() {
            return Err(Status::new("408 Bad Request - the subject is given twice"));
        }
        get.last_by_subj = subject.to_owned();
    }
    if get.is_empty() {
        return Err(Status::new("408 Empty Request"));
    }
    Ok(get)
}

/// The last message of one of the subjects of a `multi_last`.
struct LastMessage {
    seq: u64,
    subject: String,
    /// This is `None` if the message has yet to be read.
    message: Option<Message>,
}

/// Sends the messages for one get.
struct Sender<'a> {
    handler: &'a ApiHandler,
    stream: &'a str,
    reply: &'a Inbox,
    get: Get,
    /// The number of messages that have been sent.
    sent: u64,
    sent_bytes: u64,
    /// The sequence of the last of them.
    last_seq: u64,
}

impl Sender<'_> {
    async fn send_one(&mut self) -> Result<(), Status> {
        let service = &self.handler.service;
        let message = service
            .find_message(self.stream, self.get.scan()?, false)
            .await?;
        self.post(&message, &[]);
        Ok(())
    }

    /// Sends the matching messages from the get's start on.
    async fn send_batch(&mut self) -> Result<(), Status> {
        let service = &self.handler.service;
        let scan = self.get.scan()?;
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
            let wanted = self.get.batch - self.sent;
            request.page_size = wanted.saturating_add(1).try_into().unwrap_or(u32::MAX);
            let page = service.list_messages(request.clone()).await?;

            let seen = self.sent + page.messages.len() as u64;
            let has_next_page = page.next_seq != 0;
            total = total.max(seen + u64::from(has_next_page));
            for message in &page.messages {
                if self.has_room() {
                    self.post_one_of(message, total).await;
                }
            }

            if !has_next_page {
                total = seen;
                break;
            }
            request.start_seq = page.next_seq;
        }

        if self.sent == 0 {
            return Err(Status::new(MESSAGE_NOT_FOUND));
        }
        self.end_batch(total, None);
        Ok(())
    }

    /// Sends the last message of each subject that `multi_last` covers, in the stream's order.
    async fn send_last_of_each(&mut self) -> Result<(), Status> {
        let up_to = self.up_to().await?;
        let mut found = self.find_last_of_each(up_to).await?;
        found.retain(|last| last.seq >= self.get.seq);
        found.sort_unstable_by_key(|last| last.seq);
        let Some(newest_seq) = found.last().map(|last| last.seq) else {
            return Err(Status::new("404 No Results"));
        };

        let mut total = found.len() as u64;
        for last in found {
            if !self.has_room() {
                break;
            }
            let message = match last.message {
                Some(message) => Some(message),
                None => self.last_on(&last.subject, up_to).await?,
            };
            match message {
                Some(message) => self.post_one_of(&message, total).await,
                None => total -= 1,
            }
        }

        let reported_up_to = match up_to {
            u64::MAX => newest_seq.max(self.last_seq),
            _ => up_to,
        };
        self.end_batch(total, Some(reported_up_to));
        Ok(())
    }

    /// The last sequence that counts for a `multi_last`, or `u64::MAX` if all do.
    async fn up_to(&self) -> Result<u64, Error> {
        let get = &self.get;
        let has_other_search = !get.last_by_subj.is_empty()
            || !get.next_by_subj.is_empty()
            || get.start_time.is_some();
        let has_two_bounds = get.up_to_seq > 0 && get.up_to_time.is_some();
        if has_other_search || has_two_bounds {
            let message = "multi_last goes only with seq, and with up_to_seq or up_to_time";
            return Err(Reason::BadRequest.because(message));
        }

        if get.up_to_seq > 0 {
            return Ok(get.up_to_seq);
        }
        let Some(time) = parse_time("up_to_time", get.up_to_time.as_deref())? else {
            return Ok(u64::MAX);
        };
        let after_time = Scan {
            from_time: time.saturating_add(1),
            to: u64::MAX,
            ..Scan::default()
        };
        let first_later = self.find(after_time).await?;
        Ok(first_later.map_or(u64::MAX, |message| message.seq - 1))
    }

    /// Finds each subject's last message up to the sequence `up_to`.
    async fn find_last_of_each(&self, up_to: u64) -> Result<Vec<LastMessage>, Status> {
        let mut request = ListSubjectsRequest {
            stream: self.stream.to_owned(),
            filters: self.get.multi_last.clone(),
            ..Default::default()
        };
        let mut found = Vec::new();
        let mut held_bytes = 0;
        let mut subject_count = 0;
        loop {
            request.with_last_message = held_bytes < HELD_BYTES_MAX;
            let page = self.handler.service.list_subjects(request.clone()).await?;
            subject_count += page.subjects.len();
            if subject_count > SUBJECTS_MAX {
                return Err(Status::new("413 Too Many Results"));
            }

            for state in page.subjects {
                if let Some(message) = &state.last_message {
                    held_bytes += prost::Message::encoded_len(message);
                }
                if state.last_seq <= up_to {
                    found.push(LastMessage {
                        seq: state.last_seq,
                        subject: state.subject,
                        message: state.last_message,
                    });
                } else if let Some(earlier) = self.last_on(&state.subject, up_to).await? {
                    found.push(LastMessage {
                        seq: earlier.seq,
                        subject: state.subject,
                        message: None,
                    });
                }
            }

            if page.next_page_token.is_empty() {
                return Ok(found);
            }
            request.page_token = page.next_page_token;
        }
    }

    async fn last_on(&self, subject: &str, up_to: u64) -> Result<Option<Message>, Error> {
        let scan = Scan {
            filter: subject.to_owned(),
            from: up_to,
            backward: true,
            ..Scan::default()
        };
        self.find(scan).await
    }

    async fn find(&self, scan: Scan) -> Result<Option<Message>, Error> {
        let service = &self.handler.service;
        match service.find_message(self.stream, scan, false).await {
            Ok(message) => Ok(Some(message)),
            Err(error) if error.reason() == Reason::MessageNotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Whether the get's limits allow another message, and its client is still there.
    fn has_room(&self) -> bool {
        let bytes_max = match self.get.max_bytes {
            0 => BATCH_BYTES_MAX,
            max_bytes => max_bytes.min(BATCH_BYTES_MAX),
        };
        let wants_more = self.get.batch == 0 || self.sent < self.get.batch;
        wants_more
            && self.sent_bytes < bytes_max
            && self.handler.port.bus.has_subscriber(&self.reply.post())
    }

    /// Sends one of `total` messages, at the subscriber's pace.
    async fn post_one_of(&mut self, message: &Message, total: u64) {
        while self.handler.port.bus.is_congested(&self.reply.post()) {
            sleep(RETRY_PAUSE).await;
        }

        let pending = total.saturating_sub(self.sent + 1).to_string();
        let last_seq = self.last_seq.to_string();
        let progress = [
            ("Nats-Num-Pending", pending.as_str()),
            (header::LAST_SEQUENCE, last_seq.as_str()),
        ];
        self.post(message, &progress);
    }

    fn post(&mut self, message: &Message, extra_headers: &[(&str, &str)]) {
        let mut encoder = HeaderEncoder::default();
        let block = if self.get.no_hdr {
            &[]
        } else {
            encoder.encode(self.stream, message, extra_headers)
        };
        self.handler.port.bus.post(&Post {
            headers: block,
            body: &message.body,
            ..self.reply.post()
        });

        self.sent += 1;
        self.sent_bytes += (message.subject.len() + block.len() + message.body.len()) as u64;
        self.last_seq = message.seq;
    }

    /// Sends the status "end of batch", which says how many of `total` messages are left.
    fn end_batch(&self, total: u64, up_to: Option<u64>) {
        let pending = total.saturating_sub(self.sent).to_string();
        let last_seq = self.last_seq.to_string();
        let up_to = up_to.map(|seq| seq.to_string());

        let mut headers = vec![
            ("Nats-Num-Pending", pending.as_str()),
            (header::LAST_SEQUENCE, last_seq.as_str()),
        ];
        if let Some(up_to) = &up_to {
            headers.push(("Nats-UpTo-Sequence", up_to));
        }
        self.handler
            .port
            .send_status(self.reply, "204 EOB", &headers);
    }
}
