//! One gRPC stream to one peer, kept open, on which many exchanges take place at once.
//!
//! An *exchange* is a request with its response, or a pipeline of appends with theirs. Its messages
//! carry its id, by which each response finds its way back. An exchange ends with its connection.

use std::{collections::HashMap, convert::Infallible, sync::Arc};

use parking_lot::Mutex;
use prost::Message;
use tallystream_proto::peer::{Nothing, Request, Response, request, response};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch},
    task::AbortHandle,
    time::{Instant, sleep, timeout},
};
use tokio_stream::{StreamExt, wrappers::UnboundedReceiverStream};
use tonic::{Code, Status};

use super::{Dialer, PIPELINE_APPENDS_MAX, RECONNECT_PAUSE, STALL_TIMEOUT};
use crate::{raft::Release, storage::GroupId};

/// The memory for the requests that wait for the network. More are not sent.
const QUEUED_BYTES_MAX: usize = 32 << 20;
/// What a queued request costs in memory beside its contents.
const REQUEST_OVERHEAD_BYTES: usize = 512;

/// The request did not leave this node.
#[derive(Debug, thiserror::Error)]
#[error("the peer is not connected, or too far behind")]
pub struct NotSent;

/// The gRPC stream, from when it is opened until it breaks.
struct Connection {
    /// The channel is bounded by the permits from `room`. The end of a pipeline needs none, since
    /// it has to get through.
    requests: mpsc::UnboundedSender<(Request, Option<OwnedSemaphorePermit>)>,
    room: Arc<Semaphore>,
    /// It is `None` once the connection has ended.
    exchanges: Mutex<Option<Exchanges>>,
}

impl Connection {
    /// Passes `response` to its exchange, if that is still open.
    fn deliver(&self, response: Response) {
        let mut guard = self.exchanges.lock();
        let Some(exchanges) = guard.as_mut() else {
            return;
        };
        let Some(sender) = exchanges.open.get(&response.id) else {
            return;
        };

        let is_delivered = match response.kind {
            Some(kind) => sender.try_send(Box::new(kind)).is_ok(),
            None => false,
        };
        if !is_delivered {
            // Skipping a response would pair the later ones with the wrong requests.
            exchanges.open.remove(&response.id);
        }
    }
}

/// The exchanges that are under way on one connection.
#[derive(Default)]
struct Exchanges {
    last_id: u64,
    /// Where the responses go, by id. They are boxed because a queue is made with 32 slots, and
    /// there is one for each call and for each follower of each group.
    open: HashMap<u64, mpsc::Sender<Box<response::Kind>>>,
}

/// The present connection, if there is one.
type Current = watch::Sender<Option<Arc<Connection>>>;

/// What is left of the last connection.
struct LastContact {
    /// What the peer said of its build, if it has ever been reached.
    release: Option<Release>,
    /// When that connection ended, or else when the multiplexer was made.
    lost_at: Instant,
}

/// Keeps a gRPC stream to a peer open, until it is dropped.
pub struct Multiplexer {
    current: Current,
    last: Arc<Mutex<LastContact>>,
    /// The task that connects, and reads the responses.
    keeper: AbortHandle,
}

impl Multiplexer {
    /// Begins to connect. With `should_log`, it logs when the peer is lost and found.
    pub fn new(dialer: Dialer, should_log: bool) -> Self {
        let current = Current::default();
        let last = Arc::new(Mutex::new(LastContact {
            release: None,
            lost_at: Instant::now(),
        }));
        let keeper = tokio::spawn(keep_open(
            dialer,
            current.clone(),
            Arc::clone(&last),
            should_log,
        ));
        Self {
            current,
            last,
            keeper: keeper.abort_handle(),
        }
    }

    pub fn release(&self) -> Option<Release> {
        self.last.lock().release.clone()
    }

    pub fn lost_at(&self) -> Instant {
        self.last.lock().lost_at
    }

    pub fn is_connected(&self) -> bool {
        self.current.borrow().is_some()
    }

    /// Returns once there is a connection, or the multiplexer has been dropped.
    pub fn connected(&self) -> impl Future<Output = ()> + use<> {
        let mut current = self.current.subscribe();
        async move { drop(current.wait_for(Option::is_some).await) }
    }

    /// Begins an exchange, which ends with this connection. With a `generation`, only that replica
    /// of the group will answer.
    pub fn open(&self, group: GroupId, generation: Option<u64>) -> Result<Exchange, NotSent> {
        let connection = self.current.borrow().clone().ok_or(NotSent)?;
        let (sender, responses) = mpsc::channel(PIPELINE_APPENDS_MAX);

        let mut guard = connection.exchanges.lock();
        let exchanges = guard.as_mut().ok_or(NotSent)?;
        exchanges.last_id += 1;
        let id = exchanges.last_id;
        exchanges.open.insert(id, sender);
        drop(guard);

        Ok(Exchange {
            connection,
            id,
            group,
            generation,
            responses,
            is_pipeline: false,
        })
    }

    /// Sends one request at once. The future gives `None` if the connection ends first.
    pub fn call(
        &self,
        group: GroupId,
        generation: Option<u64>,
        kind: request::Kind,
    ) -> Result<impl Future<Output = Option<response::Kind>> + use<>, NotSent> {
        let mut exchange = self.open(group, generation)?;
        exchange.send(kind)?;
        Ok(async move { exchange.receive().await })
    }
}

impl Drop for Multiplexer {
    fn drop(&mut self) {
        self.keeper.abort();
        // Whoever waits for an answer learns that none will come.
        if let Some(connection) = self.current.send_replace(None) {
            connection.exchanges.lock().take();
        }
    }
}

/// The requests that share one id, and the responses to them.
pub struct Exchange {
    connection: Arc<Connection>,
    id: u64,
    group: GroupId,
    generation: Option<u64>,
    responses: mpsc::Receiver<Box<response::Kind>>,
    /// Whether it has sent appends. The peer then has to be told when it ends.
    is_pipeline: bool,
}

impl Exchange {
    /// Queues a request without waiting, and gives the memory that it counts for.
    pub fn send(&mut self, kind: request::Kind) -> Result<usize, NotSent> {
        self.is_pipeline |= matches!(kind, request::Kind::Append(_));
        let request = self.request(kind);

        let bytes = (request.encoded_len() + REQUEST_OVERHEAD_BYTES).min(QUEUED_BYTES_MAX);
        let room = Arc::clone(&self.connection.room)
            .try_acquire_many_owned(bytes as u32)
            .map_err(|_| NotSent)?;

        let requests = &self.connection.requests;
        requests.send((request, Some(room))).map_err(|_| NotSent)?;
        Ok(bytes)
    }

    /// Gives the next response, or `None` if no more can come.
    pub async fn receive(&mut self) -> Option<response::Kind> {
        self.responses.recv().await.map(|kind| *kind)
    }

    fn request(&self, kind: request::Kind) -> Request {
        Request {
            id: self.id,
            group: self.group.0,
            stay: self.generation,
            kind: Some(kind),
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if let Some(exchanges) = &mut *self.connection.exchanges.lock() {
            exchanges.open.remove(&self.id);
        }
        if self.is_pipeline {
            let end = self.request(request::Kind::EndAppends(Nothing {}));
            let _ = self.connection.requests.send((end, None));
        }
    }
}

/// Connects, and connects again whenever the connection ends.
async fn keep_open(
    dialer: Dialer,
    current: Current,
    last: Arc<Mutex<LastContact>>,
    should_log: bool,
) {
    let mut is_outage_known = false;
    loop {
        let on_connect = |release| {
            last.lock().release = Some(release);
            if is_outage_known && should_log {
                tracing::info!("node {} is back", dialer.id.node);
            }
            is_outage_known = false;
        };
        let Err(error) = run_connection(&dialer, &current, on_connect).await;

        if current.borrow().is_some() {
            last.lock().lost_at = Instant::now();
        }
        let lost_exchanges = current
            .send_replace(None)
            .map(|connection| connection.exchanges.lock().take());

        // Nodes start in any order, so one that was never reached is reported only if it turns this
        // one away.
        let refusal = as_refusal(&error);
        let is_outage = lost_exchanges.is_some() || refusal.is_some();
        if is_outage && !is_outage_known {
            is_outage_known = true;
            if should_log {
                log_outage(&dialer, refusal);
            }
        }

        // Whoever waits for an answer learns that none will come.
        drop(lost_exchanges);
        sleep(RECONNECT_PAUSE).await;
    }
}

/// Gives the status in `error`, if it says that something other than the peer is at its address.
fn as_refusal(error: &anyhow::Error) -> Option<&Status> {
    let status = error.downcast_ref::<Status>()?;
    match status.code() {
        Code::FailedPrecondition | Code::Unimplemented => Some(status),
        _ => None,
    }
}

fn log_outage(dialer: &Dialer, refusal: Option<&Status>) {
    let node = dialer.id.node;
    let address = &dialer.address;
    match refusal {
        Some(refusal) => tracing::error!(
            "{address} is not node {node} of this cluster; check --peers ({:?})",
            refusal.message()
        ),
        None => tracing::warn!("lost the connection to node {node} at {address}"),
    }
}

/// Connects, and hands out responses until the connection ends.
async fn run_connection(
    dialer: &Dialer,
    current: &Current,
    on_connect: impl FnOnce(Release),
) -> anyhow::Result<Infallible> {
    let (requests, queued) = mpsc::unbounded_channel();
    // A request gives up its room when the network takes it.
    let outgoing = UnboundedReceiverStream::new(queued).map(|(request, _room)| request);
    let outgoing = dialer.request(outgoing)?;

    let mut client = dialer.client().await?;
    let opened = timeout(STALL_TIMEOUT, client.exchange(outgoing)).await??;
    let (metadata, mut responses, _) = opened.into_parts();

    // This comes first, since whoever finds the peer online must find its present release.
    on_connect(Release::announced_in(&metadata));
    let connection = Arc::new(Connection {
        requests,
        room: Arc::new(Semaphore::new(QUEUED_BYTES_MAX)),
        exchanges: Mutex::new(Some(Exchanges::default())),
    });
    current.send_replace(Some(Arc::clone(&connection)));

    while let Some(response) = responses.message().await? {
        connection.deliver(response);
    }
    anyhow::bail!("the peer ended the stream")
}
