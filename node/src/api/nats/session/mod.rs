//! Takes one client's operations in their order, and passes each on.
//!
//! This file has the session's state, its subscriptions, and the tickets that bound and order its
//! requests. [`publish`] sorts the publishes, and [`consuming`] takes acks and pull requests.

mod consuming;
mod publish;

use std::{
    collections::HashMap,
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use tallystream_proto::{quoted, v1::Reason};
use tokio::sync::{Semaphore, watch};

use super::{
    batches::Batches,
    jetstream::ApiHandler,
    outbox::Outbox,
    port::{Port, Ticket},
    queues::Queues,
    replies::Inbox,
    subscriber::{Options, Subscriber},
    wire::parse::Op,
};
use crate::{
    cluster::Catalog,
    service::{Subscription, rights::Caller},
};

/// The client is not read while this much of what it has sent awaits its answer.
const UNANSWERED_BYTES_MAX: usize = 8 << 20;
/// What a write or an ack costs beside its own bytes.
const OVERHEAD_BYTES: usize = 512;
/// Ended subscriptions are not cleared out while a client has fewer subscriptions than this.
const SWEEP_SUBSCRIPTIONS_MIN: usize = 64;

/// What the port knows of one client.
pub struct Session {
    port: Arc<Port>,
    queues: Arc<Queues>,
    handler: Arc<ApiHandler>,
    outbox: Arc<Outbox>,
    client_id: u64,
    options: Options,
    /// The subscriptions, by the id that the client has given each.
    subscriptions: HashMap<String, (Arc<Subscriber>, Subscription)>,
    /// Subscriptions that have ended by their count are cleared out when there are this many in
    /// all.
    sweep_at: usize,
    /// Whether the other nodes may not know of a change to the subscriptions yet.
    is_unsettled: bool,
    /// Has a permit for each byte that the client may still send before it gets an answer.
    room: Arc<Semaphore>,
    /// Has a receiver for each write and ack that asked for no answer and is under way. The client
    /// cannot wait for those, so its next request does.
    unconfirmed: watch::Sender<()>,
    batches: Batches,
    catalog: Arc<Catalog>,
    /// Whether the catalog is newer than all that has been read from the socket.
    is_catalog_refreshed: bool,
}

impl Session {
    pub fn new(
        port: Arc<Port>,
        queues: Arc<Queues>,
        caller: Caller,
        outbox: Arc<Outbox>,
        client_id: u64,
    ) -> Self {
        Self {
            catalog: port.service.catalog(),
            handler: Arc::new(ApiHandler {
                port: Arc::clone(&port),
                service: port.service.with_caller(caller),
            }),
            port,
            queues,
            outbox,
            client_id,
            options: Options::default(),
            subscriptions: HashMap::new(),
            sweep_at: SWEEP_SUBSCRIPTIONS_MIN,
            is_unsettled: false,
            room: Arc::new(Semaphore::new(UNANSWERED_BYTES_MAX)),
            unconfirmed: watch::Sender::new(()),
            batches: Batches::default(),
            is_catalog_refreshed: false,
        }
    }

    /// Takes the node's present catalog. The connection calls this after each read from its socket.
    pub fn begin_chunk(&mut self) {
        self.catalog = self.port.service.catalog();
        self.is_catalog_refreshed = false;
    }

    /// Waits until no request holds a ticket.
    pub async fn answered(&self) {
        let _all = self.room.acquire_many(UNANSWERED_BYTES_MAX as u32).await;
    }

    /// Carries out one operation. An error is the complaint with which the connection ends.
    pub async fn handle(&mut self, op: Op<'_>) -> Result<(), String> {
        match op {
            Op::Connect(options) => {
                self.connect(options)?;
                self.say_ok_if_verbose();
            }
            Op::Subscribe { filter, queue, sid } => match self.subscribe(filter, queue, sid) {
                Ok(()) => self.say_ok_if_verbose(),
                Err(complaint) => self.outbox.complain(&complaint),
            },
            Op::Unsubscribe { sid, after } => {
                self.unsubscribe(sid, after);
                self.say_ok_if_verbose();
            }
            Op::Publish(publish) => {
                self.say_ok_if_verbose();
                self.publish(publish).await;
            }
            Op::Ping => {
                // A client that has flushed counts on its subscriptions, whichever node a publisher
                // is at.
                if mem::take(&mut self.is_unsettled) {
                    self.port.bus.wait_until_announced().await;
                }
                self.outbox.send_line("PONG");
            }
            Op::Pong => {}
        }
        Ok(())
    }

    /// Tells a verbose client that its operation was understood.
    fn say_ok_if_verbose(&self) {
        if self.options.verbose {
            self.outbox.send_line("+OK");
        }
    }

    fn connect(&mut self, options: &str) -> Result<(), String> {
        self.options = serde_json::from_str(options)
            .map_err(|flaw| format!("Parser Error: CONNECT: {flaw}"))?;
        let takes_info_updates = self.options.protocol > 0;
        self.outbox
            .takes_info_updates
            .store(takes_info_updates, Relaxed);
        Ok(())
    }

    /// Adds a subscription, unless `sid` is in use. An error is a complaint for the client.
    fn subscribe(&mut self, filter: &str, queue: &str, sid: &str) -> Result<(), String> {
        if !self.caller().may_subscribe(&self.catalog, filter) {
            let filter = quoted(filter);
            return Err(format!(
                "Permissions Violation for Subscription to {filter}"
            ));
        }

        self.sweep_subscriptions();
        if let Some((subscriber, _)) = self.subscriptions.get(sid)
            && !subscriber.has_ended()
        {
            return Ok(());
        }

        let outbox = Arc::clone(&self.outbox);
        let subscriber = Arc::new(Subscriber::new(outbox, self.client_id, self.options, sid));
        let subscription = self
            .port
            .bus
            .subscribe(filter, queue, self.caller().clone(), subscriber.clone())
            .map_err(|error| match error.reason() {
                Reason::Overloaded => "maximum subscriptions exceeded",
                _ => "Invalid Subject",
            })?;
        self.subscriptions
            .insert(sid.to_owned(), (subscriber, subscription));
        self.is_unsettled = true;
        Ok(())
    }

    /// Clears out the subscriptions that have ended by their count, when that is due.
    fn sweep_subscriptions(&mut self) {
        if self.subscriptions.len() >= self.sweep_at {
            self.subscriptions
                .retain(|_, (subscriber, _)| !subscriber.has_ended());
            self.sweep_at = SWEEP_SUBSCRIPTIONS_MIN.max(2 * self.subscriptions.len());
        }
    }

    /// Ends a subscription once it has had `after` messages in all.
    fn unsubscribe(&mut self, sid: &str, after: u64) {
        let Some((subscriber, _)) = self.subscriptions.get(sid) else {
            return;
        };
        subscriber.end_after(after);
        if subscriber.has_ended() {
            self.subscriptions.remove(sid);
            self.is_unsettled = true;
        }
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

    /// Tells the client that it may not publish to `subject`.
    fn deny_publish(&self, subject: &str) {
        let complaint = format!("Permissions Violation for Publish to {}", quoted(subject));
        self.outbox.complain(&complaint);
    }

    /// Waits until the connection has room for a request of `bytes`. A request `is_unconfirmed` if
    /// it changes something and has asked for no answer.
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

    /// Whether a write or an ack that asked for no answer is under way.
    fn has_unconfirmed(&self) -> bool {
        !self.unconfirmed.is_closed()
    }

    /// Starts `work` once the unconfirmed writes and acks so far are through.
    fn spawn_after_unconfirmed(
        &mut self,
        ticket: Option<Ticket>,
        work: impl Future<Output = ()> + Send + 'static,
    ) {
        let earlier = if self.has_unconfirmed() {
            // Later requests have to wait for these too, so the wait counts as unconfirmed itself.
            let (later, waiting) = watch::channel(());
            let earlier = mem::replace(&mut self.unconfirmed, later);
            Some((earlier, waiting))
        } else {
            None
        };

        tokio::spawn(async move {
            if let Some((earlier, _waiting)) = earlier {
                earlier.closed().await;
            }
            work.await;
            drop(ticket);
        });
    }
}
