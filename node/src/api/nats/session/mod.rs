//! Takes one client's operations in their order, and passes each on.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tallystream_proto::{
    quoted,
    v1::{Error, Reason},
};
use tokio::{
    sync::{Semaphore, watch},
    time::timeout,
};

use super::{
    Port, batches,
    batches::Batches,
    consumers::acks,
    consumers::acks::Verdict,
    consumers::pull,
    gets, jetstream,
    jetstream::ApiHandler,
    outbox::{Options, Outbox, Subscriber},
    port::Ticket,
    queues::Queues,
    replies::{Inbox, is_absent},
    wire::parse::{Op, Publish},
    writes,
    writes::AckWaiter,
};
use crate::{
    cluster::Catalog,
    service::{CONTROL_PREFIX, Post, Subscription, Work, rights::Caller},
};

/// The client is not read while this much of what it has sent awaits its answer.
const UNANSWERED_BYTES_MAX: usize = 8 << 20;
/// What a write or an ack costs beside its own bytes.
const OVERHEAD_BYTES: usize = 512;
/// How long a publish that nobody seems to want waits to learn of a new stream.
const REFRESH_WAIT: Duration = Duration::from_millis(500);
const SWEEP_SUBSCRIPTIONS_MIN: usize = 64;

pub struct Session {
    port: Arc<Port>,
    queues: Arc<Queues>,
    handler: Arc<ApiHandler>,
    outbox: Arc<Outbox>,
    id: u64,
    options: Options,
    subscriptions: HashMap<String, (Arc<Subscriber>, Subscription)>,
    /// Those that have ended by their count are cleared out when there are this many.
    sweep_at: usize,
    /// The other nodes may not know of a change to the subscriptions yet.
    is_unsettled: bool,
    room: Arc<Semaphore>,
    /// Has a receiver for each write and ack that asked for no answer and is under way. The client
    /// cannot wait for those, so its next request does.
    unconfirmed: watch::Sender<()>,
    batches: Batches,
    catalog: Arc<Catalog>,
    /// The catalog is newer than all that has been read.
    is_refreshed: bool,
}

impl Session {
    pub fn new(
        port: Arc<Port>,
        queues: Arc<Queues>,
        caller: Caller,
        outbox: Arc<Outbox>,
        id: u64,
    ) -> Self {
        Self {
            catalog: port.service.catalog(),
            handler: Arc::new(ApiHandler {
                port: Arc::clone(&port),
                service: port.service.serving(caller),
            }),
            port,
            queues,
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
        (self.catalog, self.is_refreshed) = (self.port.service.catalog(), false);
    }

    pub async fn answered(&self) {
        let _all = self.room.acquire_many(UNANSWERED_BYTES_MAX as u32).await;
    }

    /// An error ends the connection.
    pub async fn take(&mut self, op: Op<'_>) -> Result<(), String> {
        match op {
            Op::Connect(options) => {
                self.options = serde_json::from_str(options)
                    .map_err(|flaw| format!("Parser Error: CONNECT: {flaw}"))?;
                self.outbox
                    .takes_news
                    .store(self.options.protocol > 0, Relaxed);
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
                // A client that has flushed counts on its subscriptions, whichever node a publisher
                // is at.
                if std::mem::take(&mut self.is_unsettled) {
                    self.port.bus.settle().await;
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
        self.handler.service.caller()
    }

    fn inbox(&self, reply: &str) -> Inbox {
        Inbox {
            subject: reply.to_owned(),
            caller: self.caller().clone(),
        }
    }

    fn subscribe(&mut self, filter: &str, queue: &str, sid: &str) -> Result<(), String> {
        if !self.caller().may_subscribe(&self.catalog, filter) {
            return Err(format!(
                "Permissions Violation for Subscription to {}",
                quoted(filter)
            ));
        }
        if self.subscriptions.len() >= self.sweep_at {
            self.subscriptions
                .retain(|_, (subscriber, _)| !subscriber.is_sated());
            self.sweep_at = SWEEP_SUBSCRIPTIONS_MIN.max(2 * self.subscriptions.len());
        }
        if self
            .subscriptions
            .get(sid)
            .is_some_and(|(subscriber, _)| !subscriber.is_sated())
        {
            return Ok(());
        }
        let subscriber = Arc::new(Subscriber::new(
            Arc::clone(&self.outbox),
            self.id,
            self.options,
            sid,
        ));
        let subscription = self
            .port
            .bus
            .subscribe(filter, queue, self.caller().clone(), subscriber.clone())
            .map_err(|error| {
                if error.reason() == Reason::Overloaded {
                    "maximum subscriptions exceeded"
                } else {
                    "Invalid Subject"
                }
            })?;
        self.subscriptions
            .insert(sid.to_owned(), (subscriber, subscription));
        self.is_unsettled = true;
        Ok(())
    }

    fn unsubscribe(&mut self, sid: &str, after: u64) {
        let Some((subscriber, _)) = self.subscriptions.get(sid) else {
            return;
        };
        subscriber.end_after(after);
        if subscriber.is_sated() {
            self.subscriptions.remove(sid);
            self.is_unsettled = true;
        }
    }

    async fn publish(&mut self, publish: Publish<'_>) {
        let Publish {
            subject,
            reply,
            headers,
            body,
        } = publish;
        let bytes = subject.len() + reply.len() + headers.len() + body.len() + OVERHEAD_BYTES;
        if let Some(call) = subject.strip_prefix(jetstream::PREFIX) {
            if let Some((stream, subject)) = gets::read(publish, &self.catalog, self.caller())
                .filter(|_| self.unconfirmed.is_closed())
            {
                let get = gets::Queued {
                    subject: subject.to_owned(),
                    reply: self.inbox(reply),
                    _ticket: self.ticket(bytes, false).await,
                };
                return gets::queue(&self.port, &self.queues.gets, stream, get);
            }
            return match call.strip_prefix(pull::CALL) {
                Some(consumer) => self.pull(consumer, reply, body).await,
                None => {
                    let call = jetstream::Call::new(call, publish, self.inbox(reply));
                    let (ticket, handler) = (
                        self.ticket(bytes + call.weight(), false).await,
                        Arc::clone(&self.handler),
                    );
                    self.after_unconfirmed(ticket, async move { call.answer(&handler).await });
                }
            };
        }
        if let Some(address) = subject.strip_prefix(acks::PREFIX) {
            return self.acknowledge(address, reply, body).await;
        }
        let post = Post {
            to: subject,
            reply,
            headers,
            body,
            sender: self.id,
            ..Post::default()
        };
        if let Some((stream, _)) = subject
            .strip_prefix(CONTROL_PREFIX)
            .and_then(|rest| rest.split_once('.'))
        {
            if !self.handler.service.answer_flow_control(stream, subject) {
                self.deny(subject);
            }
            return;
        }
        if !self.caller().may_post(&self.catalog, &post) {
            return self.deny(subject);
        }
        let is_plain = self.catalog.covering(subject).is_none();
        let is_heard = is_plain && self.port.bus.post(&post);
        if is_plain && !is_heard && !self.is_refreshed {
            let _ = timeout(REFRESH_WAIT, self.port.service.refresh()).await;
            (self.catalog, self.is_refreshed) = (self.port.service.catalog(), true);
        }
        let inbox = self.inbox(reply);
        let Some(stream) = self.catalog.covering(subject) else {
            return if !is_heard {
                self.port.no_responders(&inbox, subject)
            };
        };
        let stream = match self.handler.service.writable(stream) {
            Ok(stream) => stream,
            Err(_) if reply.is_empty() => return self.deny(subject),
            Err(denial) => return writes::refuse(&self.port.bus, stream.name(), &inbox, &denial),
        };
        if !is_plain {
            stream.show_to_subscribers(&post);
        }

        // Parsed, a header takes far more than its few bytes.
        let bytes = bytes + memchr::memchr_iter(b'\n', headers).count() * size_of::<[String; 3]>();
        let (work, bytes, batch) = match writes::write_of(publish) {
            Ok(write)
                if write
                    .headers
                    .iter()
                    .all(|header| header.name != batches::ID) =>
            {
                (Work::Single(write), bytes, None)
            }
            write => match write.and_then(|write| self.batches.add(write)) {
                Ok(Some(batch)) => {
                    let summary = Box::new((batch.id, batch.writes.len()));
                    (
                        Work::Atomic(batch.writes),
                        batch.bytes + bytes,
                        Some(summary),
                    )
                }
                Ok(None) => return self.port.reply(&inbox, &[]),
                Err(error) => {
                    return writes::refuse(&self.port.bus, stream.name(), &inbox, &error);
                }
            },
        };
        let waiter = AckWaiter {
            reply: inbox,
            batch,
            _ticket: self.ticket(bytes, reply.is_empty()).await,
        };
        self.queues.writes.push(&stream, work, bytes, waiter);
    }

    fn deny(&self, subject: &str) {
        self.outbox.complain(&format!(
            "Permissions Violation for Publish to {}",
            quoted(subject)
        ));
    }

    /// `consumer` is `STREAM.CONSUMER`.
    async fn check_reader(&self, consumer: &str) -> Result<(), Error> {
        self.handler
            .service
            .check_reader(consumer.split('.').next().unwrap_or_default())
            .await
    }

    async fn acknowledge(&mut self, address: &str, reply: &str, body: &[u8]) {
        let Some((consumer, mut ack)) = acks::read_address(address) else {
            return self
                .port
                .no_responders(&self.inbox(reply), &[acks::PREFIX, address].concat());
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
            None => {
                return self.port.status(
                    &self.inbox(reply),
                    "400 Bad Request - unknown kind of ack",
                    &[],
                );
            }
        };
        let ticket = self
            .ticket(
                consumer.len() + reply.len() + OVERHEAD_BYTES,
                confirm_to.is_empty(),
            )
            .await;
        acks::queue(
            &self.port,
            &self.queues.acks,
            consumer,
            ack,
            self.inbox(confirm_to),
            ticket,
        );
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
            return self.port.status(&self.inbox(reply), &status, &[]);
        }
        match pull::Pull::read(self.inbox(reply), request) {
            Ok(_) if reply.is_empty() => {}
            Ok(pull) => {
                let ticket = self
                    .ticket(consumer.len() + reply.len() + jetstream::CALL_BYTES, false)
                    .await;
                if self.unconfirmed.is_closed() {
                    return pull::queue(&self.port, &self.queues.pulls, consumer, pull, ticket);
                }
                let port = Arc::clone(&self.port);
                let queues = Arc::clone(&self.queues);
                let consumer = consumer.to_owned();
                self.after_unconfirmed((), async move {
                    pull::queue(&port, &queues.pulls, &consumer, pull, ticket)
                });
            }
            Err(flaw) => self.port.status(
                &self.inbox(reply),
                &format!("400 Bad Request - {flaw}"),
                &[],
            ),
        }
    }

    async fn ticket(&self, bytes: usize, is_unconfirmed: bool) -> Ticket {
        let bytes = bytes.min(UNANSWERED_BYTES_MAX) as u32;
        // Waiting would use up the task's turn after 128 operations, and so split what has come
        // together.
        let room = match Arc::clone(&self.room).try_acquire_many_owned(bytes) {
            Ok(room) => Some(room),
            Err(_) => Arc::clone(&self.room).acquire_many_owned(bytes).await.ok(),
        };
        Ticket {
            _room: room,
            _unconfirmed: is_unconfirmed.then(|| self.unconfirmed.subscribe()),
        }
    }

    /// Starts `work` once the unconfirmed writes and acks so far are through, and keeps `held`
    /// until it is done.
    fn after_unconfirmed(
        &mut self,
        held: impl Send + 'static,
        work: impl Future<Output = ()> + Send + 'static,
    ) {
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
