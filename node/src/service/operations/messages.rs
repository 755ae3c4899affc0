//! Reading and deleting messages.

use std::time::Duration;

use tallystream_core::stream::{
    Seq,
    calls::{CountMessages, DeleteMessage},
    names,
};
use tallystream_proto::{
    peer::{LastMessages, Scan},
    quoted,
    v1::*,
};
use tokio::time::Instant;

use crate::{
    cluster::{Catalog, Question},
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

    /// Whether the stream `name` answers direct gets. A no is confirmed with a fresh catalog.
    pub async fn allows_direct_gets(&self, name: &str) -> Result<bool, Error> {
        self.caller.check(Right::Read, name)?;
        let allows = |catalog: &Catalog| self.caller.may_get_directly(catalog, name);
        Ok(allows(&self.catalog()) || allows(&*self.refresh().await?))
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
