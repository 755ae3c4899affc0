//! Takes one client's operations in their order, and passes each on.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tallystream_proto::{
    quoted,
    v1::{Error, Reason, Right},
};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::timeout,
};

use super::Front;
use super::acks;
use super::acks::Verdict;
use super::api;
use super::api::Desk;
use super::batches;
use super::batches::Batches;
use super::gets;
use super::outbox::Options;
use super::outbox::Outbox;
use super::outbox::Subscriber;
use super::pull;
use crate::service::push::pusher;
use super::replies::Inbox;
use super::replies::is_absent;
use super::wire::parse::Op;
use super::wire::parse::Publish;
use super::writes;
use super::writes::Work;
use crate::cluster::Catalog;
use crate::service::Post;
use crate::service::Subscription;
use crate::service::rights::Audience;
use crate::service::rights::Caller;

/// The client is not read while this much of what it has sent awaits its answer.
const UNANSWERED_BYTES_MAX: usize = 8 << 20;
/// What a write or an ack costs beside its own bytes.
const OVERHEAD_BYTES: usize = 512;
/// How long a publish that nobody seems to want waits to learn of a new stream.
const REFRESH_WAIT: Duration = Duration::from_millis(500);
const SWEEP_SUBSCRIPTIONS_MIN: usize = 64;

/// Held until what it was given for is answered.
pub struct Ticket {
    _room: Option<OwnedSemaphorePermit>,
    _unconfirmed: Option<watch::Receiver<()>>,
}

pub struct Session {
    front: Arc<Front>,
    desk: Arc<Desk>,
    outbox: Arc<Outbox>,
    id: u64,
    options: Options,
    subscriptions: HashMap<String, (Arc<Subscriber>, Subscription)>,
    /// Those that have ended by their count are cleared out when there are this many.
    sweep_at: usize,
    /// The other nodes may not know of a change to the subscriptions yet.
    is_unsettled: bool,
    room: Arc<Semaphore>,
    /// Has a receiver for each write and ack that asked for no answer and is under way. The client cannot wait for
    /// those, so its next request does.
    unconfirmed: watch::Sender<()>,
    batches: Batches,
    catalog: Arc<Catalog>,
    /// The catalog is newer than all that has been read.
    is_refreshed: bool,
}

impl Session {
    pub fn new(front: Arc<Front>, caller: Caller, outbox: Arc<Outbox>, id: u64) -> Self {
        Self {
            catalog: front.service.catalog(),
            desk: Arc::new(Desk { front: Arc::clone(&front), service: front.service.serving(caller) }),
            front,
            outbox,
            id,
            options: Options::default(),
            subscriptions: HashMap::new(),
            sweep_at: SWEEP_SUBSCRIPTIONS_MIN,
            is_unsettled: false,
            room: Arc::new(Semaphore::new(UNANSWERED_BYTES_MAX)),
            unconfirmed: watch::Sender::new(()),
            batches: Batches::default(),
            is_refreshed: false,
        }
    }

    /// More has been read from the socket.
    pub fn begin_chunk(&mut self) {
        (self.catalog, self.is_refreshed) = (self.front.service.catalog(), false);
    }

    pub async fn answered(&self) {
        let _all = self.room.acquire_many(UNANSWERED_BYTES_MAX as u32).await;
    }

    /// An error ends the connection.
    pub async fn take(&mut self, op: Op<'_>) -> Result<(), String> {
        match op {
            Op::Connect(options) => {
                self.options =
                    serde_json::from_str(options).map_err(|flaw| format!("Parser Error: CONNECT: {flaw}"))?;
                self.outbox.takes_news.store(self.options.protocol > 0, Relaxed);
            }
            Op::Subscribe { filter, queue, sid } => {
                if let Err(complaint) = self.subscribe(filter, queue, sid) {
                    self.outbox.complain(&complaint);
                    return Ok(());
                }
            }
            Op::Unsubscribe { sid, after } => self.unsubscribe(sid, after),
            Op::Publish(_) => {}
            Op::Ping => {
                // A client that has flushed counts on its subscriptions, whichever node a publisher is at.
                if std::mem::take(&mut self.is_unsettled) {
                    self.front.bus.settle().await;
                }
                self.outbox.line("PONG");
                return Ok(());
            }
            Op::Pong => return Ok(()),
        }
        if self.options.verbose {
            self.outbox.line("+OK");
        }
        if let Op::Publish(publish) = op {
            self.publish(publish).await;
        }
        Ok(())
    }

    fn caller(&self) -> &Caller {
        self.desk.service.caller()
    }

    fn inbox(&self, reply: &str) -> Inbox {
        Inbox { subject: reply.to_owned(), caller: self.caller().clone() }
    }

    fn subscribe(&mut self, filter: &str, queue: &str, sid: &str) -> Result<(), String> {
        // A wider filter is allowed, and gets only what the caller may read.
        if self.catalog.covering(filter).is_some_and(|stream| !self.caller().may(Right::Read, stream.name())) {
            return Err(format!("Permissions Violation for Subscription to {}", quoted(filter)));
        }
        if self.subscriptions.len() >= self.sweep_at {
            self.subscriptions.retain(|_, (subscriber, _)| !subscriber.is_sated());
            self.sweep_at = SWEEP_SUBSCRIPTIONS_MIN.max(2 * self.subscriptions.len());
        }
        if self.subscriptions.get(sid).is_some_and(|(subscriber, _)| !subscriber.is_sated()) {
            return Ok(());
        }
        let subscriber = Arc::new(Subscriber::new(Arc::clone(&self.outbox), self.id, self.options, sid));
        let subscription =
            self.front.bus.subscribe(filter, queue, self.caller().clone(), subscriber.clone()).map_err(|error| {
                if error.reason() == Reason::Overloaded { "maximum subscriptions exceeded" } else { "Invalid Subject" }
            })?;
        self.subscriptions.insert(sid.to_owned(), (subscriber, subscription));
        self.is_unsettled = true;
        Ok(())
    }

    fn unsubscribe(&mut self, sid: &str, after: u64) {
        let Some((subscriber, _)) = self.subscriptions.get(sid) else { return };
        subscriber.end_after(after);
        if subscriber.is_sated() {
            self.subscriptions.remove(sid);
            self.is_unsettled = true;
        }
    }

    async fn publish(&mut self, publish: Publish<'_>) {
        let Publish { subject, reply, headers, body } = publish;
        let bytes = subject.len() + reply.len() + headers.len() + body.len() + OVERHEAD_BYTES;
        if let Some(call) = subject.strip_prefix(api::PREFIX) {
            if let Some((stream, subject)) =
                gets::read(publish, &self.catalog, self.caller()).filter(|_| self.unconfirmed.is_closed())
            {
                let get = gets::Queued {
                    subject: subject.to_owned(),
                    reply: self.inbox(reply),
                    _ticket: self.ticket(bytes, false).await,
                };
                return gets::queue(&self.front, stream, get);
            }
            return match call.strip_prefix(pull::CALL) {
                Some(consumer) => self.pull(consumer, reply, body).await,
                None => {
                    let call = api::Call::new(call, publish, self.inbox(reply));
                    let (ticket, desk) = (self.ticket(bytes + call.weight(), false).await, Arc::clone(&self.desk));
                    self.after_unconfirmed(ticket, async move { call.answer(&desk).await });
                }
            };
        }
        if let Some(address) = subject.strip_prefix(acks::PREFIX) {
            return self.acknowledge(address, reply, body).await;
        }
        let post = Post { to: subject, reply, headers, body, sender: self.id, ..Post::default() };
        if let Some((stream, _)) = subject.strip_prefix(pusher::CONTROL_PREFIX).and_then(|rest| rest.split_once('.')) {
            if !self.caller().may(Right::Read, stream) {
                return self.deny(subject);
            }
            self.front.bus.post(&Post { to: subject, audience: Audience::Readers(stream), ..Post::default() });
            return;
        }
        if self.could_steer_others(&post) {
            return self.deny(subject);
        }
        let is_plain = self.catalog.covering(subject).is_none();
        let is_heard = is_plain && self.front.bus.post(&post);
        if is_plain && !is_heard && !self.is_refreshed {
            let _ = timeout(REFRESH_WAIT, self.front.service.refresh()).await;
            (self.catalog, self.is_refreshed) = (self.front.service.catalog(), true);
        }
        let inbox = self.inbox(reply);
        let Some(stream) = self.catalog.covering(subject) else {
            return if !is_heard {
                self.front.no_responders(&inbox, subject)
            };
        };
        match self.caller().check(Right::Write, stream.name()) {
            Ok(()) => {}
            Err(_) if reply.is_empty() => return self.deny(subject),
            Err(denial) => return writes::refuse(&self.front, stream.name(), &inbox, &denial),
        }
        if !is_plain {
            // A mere reader who learnt the reply subject could answer in the stream's place.
            let answers = stream.record.config.as_ref().is_some_and(|config| !config.no_ack);
            let reply = if answers && self.front.node.asks_for_tokens() { "" } else { reply };
            self.front.bus.post(&Post { reply, audience: Audience::Readers(stream.name()), ..post });
        }
        // Parsed, a header takes far more than its few bytes.
        let bytes = bytes + memchr::memchr_iter(b'\n', headers).count() * size_of::<[String; 3]>();
        let work =
            writes::write_of(publish).and_then(|write| match write.headers.iter().any(|it| it.name == batches::ID) {
                true => Ok(self.batches.add(write)?.map(|batch| (batch.bytes + bytes, Work::Atomic(batch)))),
                false => Ok(Some((bytes, Work::Single(write)))),
            });
        match work {
            Ok(Some((bytes, work))) => {
                writes::queue(
                    &self.front,
                    stream.name(),
                    work,
                    bytes,
                    inbox,
                    self.ticket(bytes, reply.is_empty()).await,
                );
            }
            Ok(None) => self.front.reply(&inbox, &[]),
            Err(error) => writes::refuse(&self.front, stream.name(), &inbox, &error),
        }
    }

    /// Client libraries answer a request, or what looks like flow control, by themselves and with their own rights.
    fn could_steer_others(&self, post: &Post<'_>) -> bool {
        let has_status = || {
            post.headers
                .split(|byte| *byte == b'\n')
                .next()
                .is_some_and(|first| first.trim_ascii().len() > "NATS/1.0".len())
        };
        let is_anothers =
            || self.catalog.covering(post.reply).is_some_and(|stream| !self.caller().may(Right::Write, stream.name()));
        self.front.node.asks_for_tokens()
            && (has_status() || post.reply.starts_with("$JS.") || !post.reply.is_empty() && is_anothers())
    }

    fn deny(&self, subject: &str) {
        self.outbox.complain(&format!("Permissions Violation for Publish to {}", quoted(subject)));
    }

    /// `consumer` is `STREAM.CONSUMER`.
    async fn check_reader(&self, consumer: &str) -> Result<(), Error> {
        self.desk.service.check_reader(consumer.split('.').next().unwrap_or_default()).await
    }

    async fn acknowledge(&mut self, address: &str, reply: &str, body: &[u8]) {
        let Some((consumer, mut ack)) = acks::read_address(address) else {
            return self.front.no_responders(&self.inbox(reply), &[acks::PREFIX, address].concat());
        };
        // Clients take any answer for a confirmation.
        if let Err(error) = self.check_reader(consumer).await {
            return if error.reason().is_denial() {
                self.deny(&[acks::PREFIX, address].concat())
            };
        }
        let (confirm_to, next) = match acks::read_verdict(body, &mut ack) {
            Some(Verdict::Alone) => (reply, None),
            Some(Verdict::AndNext(request)) => ("", Some(request)),
            None => return self.front.status(&self.inbox(reply), "400 Bad Request - unknown kind of ack", &[]),
        };
        let ticket = self.ticket(consumer.len() + reply.len() + OVERHEAD_BYTES, confirm_to.is_empty()).await;
        acks::queue(&self.front, consumer, ack, self.inbox(confirm_to), ticket);
        if let Some(request) = next {
            self.pull(consumer, reply, request).await;
        }
    }

    async fn pull(&mut self, consumer: &str, reply: &str, request: &[u8]) {
        if let Err(error) = self.check_reader(consumer).await {
            let status = match error.reason() {
                _ if is_absent(&error) => "503".to_owned(),
                reason if reason.is_denial() => format!("403 {error}"),
                _ => format!("409 {error}"),
            };
            return self.front.status(&self.inbox(reply), &status, &[]);
        }
        match pull::Pull::read(self.inbox(reply), request) {
            Ok(_) if reply.is_empty() => {}
            Ok(pull) => {
                let ticket = self.ticket(consumer.len() + reply.len() + api::CALL_BYTES, false).await;
                if self.unconfirmed.is_closed() {
                    return pull::queue(&self.front, consumer, pull, ticket);
                }
                let (front, consumer) = (Arc::clone(&self.front), consumer.to_owned());
                self.after_unconfirmed((), async move { pull::queue(&front, &consumer, pull, ticket) });
            }
            Err(flaw) => self.front.status(&self.inbox(reply), &format!("400 Bad Request - {flaw}"), &[]),
        }
    }

    async fn ticket(&self, bytes: usize, is_unconfirmed: bool) -> Ticket {
        let bytes = bytes.min(UNANSWERED_BYTES_MAX) as u32;
        // Waiting would use up the task's turn after 128 operations, and so split what has come together.
        let room = match Arc::clone(&self.room).try_acquire_many_owned(bytes) {
            Ok(room) => Some(room),
            Err(_) => Arc::clone(&self.room).acquire_many_owned(bytes).await.ok(),
        };
        Ticket { _room: room, _unconfirmed: is_unconfirmed.then(|| self.unconfirmed.subscribe()) }
    }

    /// Starts `work` once the unconfirmed writes and acks so far are through, and keeps `held` until it is done.
    fn after_unconfirmed(&mut self, held: impl Send + 'static, work: impl Future<Output = ()> + Send + 'static) {
        let earlier = (!self.unconfirmed.is_closed()).then(|| {
            // Later requests have to wait for these too, so the wait counts as unconfirmed itself.
            let (later, wait) = watch::channel(());
            (std::mem::replace(&mut self.unconfirmed, later), wait)
        });
        tokio::spawn(async move {
            if let Some((earlier, _wait)) = earlier {
                earlier.closed().await;
            }
            work.await;
            drop(held);
        });
    }
}
