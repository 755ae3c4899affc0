//! Reading and deleting messages.

use std::time::Duration;

use tallystream_core::stream::{
    Seq,
    bounds::DELETED_DETAILS_MAX,
    calls::{CountMessages, DeleteMessage},
    names,
};
use tallystream_proto::{
    peer::{Gaps, LastMessages, Scan},
    quoted,
    v1::*,
};
use tokio::time::Instant;

use crate::{
    cluster::{Catalog, Question, Stream},
    service::{Service, Target},
};

/// How long [`Service::count_messages`] goes on counting.
const COUNT_TIME_MAX: Duration = Duration::from_millis(100);

impl Service {
    pub async fn get_message(
        &self,
        request: GetMessageRequest,
    ) -> Result<GetMessageResponse, Error> {
        let scan = match request.by {
            Some(get_message_request::By::Seq(seq)) => Scan {
                from: seq,
                to: seq,
                ..Scan::default()
            },
            Some(get_message_request::By::LastBySubject(filter)) => {
                names::check_filter(&filter)?;
                Scan {
                    filter,
                    from: u64::MAX,
                    backward: true,
                    ..Scan::default()
                }
            }
            Some(get_message_request::By::StartTimeUnixNanos(from_time)) => Scan {
                from_time,
                to: u64::MAX,
                ..Scan::default()
            },
            None => return Err(Reason::BadRequest.because("give a sequence, a subject or a time")),
        };

        let message = self
            .find_message(&request.stream, scan, request.stale)
            .await?;
        Ok(GetMessageResponse {
            message: Some(message),
        })
    }

    /// The first message that `scan` comes to in the stream `name`.
    pub async fn find_message(
        &self,
        name: &str,
        scan: Scan,
        stale: bool,
    ) -> Result<Message, Error> {
        let scan = Scan { limit: 1, ..scan };
        let (stream, mut page) = self.ask(Target::Name(name), stale, scan.clone()).await?;

        // One read searches only so far, and says where to go on.
        while page.messages.is_empty()
            && let Some(from) = page.next_seq
        {
            let rest = Scan {
                from: from.0,
                ..scan.clone()
            };
            let question = Question::new(rest).stale(stale);
            page = self.read(&stream, &question).await?;
        }
        page.messages.pop().ok_or_else(|| not_found(name, &scan))
    }

    /// The last message on each of `subjects`, in their order. The answer may end before the
    /// subjects do. A message with the sequence 0 stands for none.
    pub async fn last_messages(
        &self,
        name: &str,
        subjects: Vec<String>,
    ) -> Result<Vec<Message>, Error> {
        let (_, newest) = self
            .ask(Target::Name(name), false, LastMessages { subjects })
            .await?;
        Ok(newest.messages)
    }

    /// The number of messages that a forward `scan` would find, or as many as can be counted in
    /// [`COUNT_TIME_MAX`].
    pub async fn count_messages(&self, name: &str, scan: Scan) -> Result<u64, Error> {
        let started = Instant::now();
        let query = CountMessages { scan: scan.clone() };
        let (stream, mut answer) = self.ask(Target::Name(name), false, query).await?;

        let mut count = answer.count;
        while let Some(from) = answer.next_seq
            && started.elapsed() < COUNT_TIME_MAX
        {
            let rest = Scan {
                from: from.0,
                ..scan.clone()
            };
            let question = Question::new(CountMessages { scan: rest });
            answer = self.read(&stream, &question).await?;
            count += answer.count;
        }
        Ok(count)
    }

    /// The stream that answers the direct gets for the stream `name`, if any does. That is the
    /// stream itself or, if this cluster has none of that name, a mirror of it that has
    /// `mirror_direct`.
    pub async fn stream_for_direct_gets(&self, name: &str) -> Result<Option<String>, Error> {
        self.caller.check(Right::Read, name)?;
        let allows = |catalog: &Catalog| self.caller.may_get_directly(catalog, name);
        if allows(&self.catalog()) {
            return Ok(Some(name.to_owned()));
        }

        let catalog = self.refresh().await?;
        if catalog.by_name.contains_key(name) {
            return Ok(allows(&catalog).then(|| name.to_owned()));
        }
        let mut configs = catalog
            .by_name
            .values()
            .flat_map(|stream| &stream.record.config);
        let mirror = configs.find(|config| {
            config.mirror_direct()
                && config
                    .mirror
                    .as_ref()
                    .is_some_and(|origin| origin.name == name)
                && self.caller.may(Right::Read, &config.name)
        });
        Ok(mirror.map(|config| config.name.clone()))
    }

    /// The sequences that have no message, between the first and the last of `state`.
    pub(super) async fn deleted_seqs(
        &self,
        stream: &Stream,
        state: StreamState,
        stale: bool,
    ) -> Result<Vec<u64>, Error> {
        self.require_level_two("deleted_details")?;
        let mut deleted = Vec::new();
        let mut next = (state.num_deleted > 0).then_some(Seq(state.first_seq));
        while let Some(from) = next {
            let gaps = Gaps {
                from: from.0,
                to: state.last_seq,
            };
            let page = self.read(stream, &Question::new(gaps).stale(stale)).await?;
            deleted.extend(page.seqs.iter().map(|seq| seq.0));
            if deleted.len() > DELETED_DETAILS_MAX {
                return Err(Reason::BadRequest.because(format!(
                    "stream {} lacks {} messages, and deleted_details lists at most \
                     {DELETED_DETAILS_MAX}",
                    stream.name(),
                    state.num_deleted.max(deleted.len() as u64)
                )));
            }
            next = page.next_seq;
        }
        Ok(deleted)
    }

    pub async fn list_messages(
        &self,
        request: ListMessagesRequest,
    ) -> Result<ListMessagesResponse, Error> {
        let scan = Scan {
            filter: request.filter,
            from: request.start_seq,
            to: u64::MAX,
            backward: false,
            from_time: request.start_time_unix_nanos,
            limit: request.page_size,
        };
        let (_, answer) = self
            .ask(Target::Name(&request.stream), request.stale, scan)
            .await?;
        Ok(ListMessagesResponse {
            messages: answer.messages,
            next_seq: answer.next_seq.unwrap_or_default().0,
        })
    }

    pub async fn delete_message(
        &self,
        request: DeleteMessageRequest,
    ) -> Result<DeleteMessageResponse, Error> {
        let target = Target::Name(&request.stream);
        let delete = DeleteMessage {
            seq: Seq(request.seq),
        };
        self.change(Right::Admin, target, request.producer, delete)
            .await?;
        Ok(DeleteMessageResponse {})
    }
}

/// The error for a `scan` that has found no message in the stream `name`.
fn not_found(name: &str, scan: &Scan) -> Error {
    let wanted = if !scan.filter.is_empty() {
        format!("on {}", quoted(&scan.filter))
    } else if scan.from == scan.to {
        scan.from.to_string()
    } else {
        "at or after that time".to_owned()
    };
    Reason::MessageNotFound.because(format!("stream {name} has no message {wanted}"))
}
