//! One stream to one peer, kept open, on which many exchanges take place at once.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use prost::Message;
use tallystream_proto::peer::{Nothing, Request, request, response};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch},
    task::AbortHandle,
    time::{Instant, sleep, timeout},
};
use tokio_stream::{StreamExt, wrappers::UnboundedReceiverStream};

use super::{PIPELINE_APPENDS_MAX, RECONNECT_PAUSE, STALL, peers::Dialer};
use crate::{raft::Release, storage::GroupId};

/// Requests that wait for the network. More are not sent.
const QUEUED_BYTES_MAX: usize = 32 << 20;
const REQUEST_OVERHEAD_BYTES: usize = 512;

/// The request did not leave this node.
#[derive(Debug, thiserror::Error)]
#[error("the peer is not connected, or too far behind")]
pub struct NotSent;

struct Connection {
    /// Bounded by the permits. The end of a pipeline needs none, since it has to get through.
    requests: mpsc::UnboundedSender<(Request, Option<OwnedSemaphorePermit>)>,
    room: Arc<Semaphore>,
    /// `None` once the connection has ended.
    exchanges: Mutex<Option<Exchanges>>,
}

#[derive(Default)]
struct Exchanges {
    next_id: u64,
    /// A queue is made with 32 slots, and there is one for each call and for each follower of each
    /// group.
    open: HashMap<u64, mpsc::Sender<Box<response::Kind>>>,
}

type Current = watch::Sender<Option<Arc<Connection>>>;

/// What is left of the last connection.
struct LastContact {
    /// What the peer said of its build, if it has ever been reached.
    release: Option<Release>,
    /// When that connection ended, or else when the link was made.
    lost_at: Instant,
}

pub struct Multiplexer {
    current: Current,
    last: Arc<Mutex<LastContact>>,
    keeper: AbortHandle,
}

impl Multiplexer {
    /// With `reports`, it logs when the peer is lost and found.
    pub fn new(dialer: Dialer, reports: bool) -> Self {
        let current = Current::default();
        let last = Arc::new(Mutex::new(LastContact {
            release: None,
            lost_at: Instant::now(),
        }));
        let keeper = tokio::spawn(keep_open(
            dialer,
            current.clone(),
            Arc::clone(&last),
            reports,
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

    /// Returns once it is connected, or has been dropped.
    pub fn connected(&self) -> impl Future<Output = ()> + use<> {
        let mut current = self.current.subscribe();
        async move { drop(current.wait_for(Option::is_some).await) }
    }

    /// Begins an exchange, which ends with this connection. With a `generation`, no other replica
    /// of the node will do.
    pub fn open(&self, group: GroupId, generation: Option<u64>) -> Result<Exchange, NotSent> {
        let connection = self.current.borrow().clone().ok_or(NotSent)?;
        let (sender, responses) = mpsc::channel(PIPELINE_APPENDS_MAX);
        let mut guard = connection.exchanges.lock();
        let exchanges = guard.as_mut().ok_or(NotSent)?;
        exchanges.next_id += 1;
        let id = exchanges.next_id;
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

pub struct Exchange {
    connection: Arc<Connection>,
    id: u64,
    group: GroupId,
    generation: Option<u64>,
    responses: mpsc::Receiver<Box<response::Kind>>,
    is_pipeline: bool,
}

impl Exchange {
    /// Gives the size of the request.
    pub fn send(&mut self, kind: request::Kind) -> Result<usize, NotSent> {
        self.is_pipeline |= matches!(kind, request::Kind::Append(_));
        let request = Request {
            id: self.id,
            group: self.group,
            stay: self.generation,
            kind: Some(kind),
        };
        let bytes = (request.encoded_len() + REQUEST_OVERHEAD_BYTES).min(QUEUED_BYTES_MAX);
        let room = Arc::clone(&self.connection.room)
            .try_acquire_many_owned(bytes as u32)
            .map_err(|_| NotSent)?;
        self.connection
            .requests
            .send((request, Some(room)))
            .map(|()| bytes)
            .map_err(|_| NotSent)
    }

    pub async fn receive(&mut self) -> Option<response::Kind> {
        self.responses.recv().await.map(|kind| *kind)
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if let Some(exchanges) = &mut *self.connection.exchanges.lock() {
            exchanges.open.remove(&self.id);
        }
        if self.is_pipeline {
            let end = Request {
                id: self.id,
                group: self.group,
                stay: self.generation,
                kind: Some(request::Kind::EndAppends(Nothing {})),
            };
            let _ = self.connection.requests.send((end, None));
        }
    }
}

async fn keep_open(dialer: Dialer, current: Current, last: Arc<Mutex<LastContact>>, reports: bool) {
    let (node, address) = (dialer.id.node, &dialer.address);
    // Nodes start in any order, so one that was never reached is reported only if it turns this one
    // away.
    let mut is_reported = false;
    loop {
        let on_connect = |announced| {
            last.lock().release = Some(announced);
            if std::mem::take(&mut is_reported) && reports {
                tracing::info!("node {node} is back");
            }
        };
        let Err(error) = serve(&dialer, &current, on_connect).await;
        if current.borrow().is_some() {
            last.lock().lost_at = Instant::now();
        }
        let lost = current
            .send_replace(None)
            .map(|connection| connection.exchanges.lock().take());
        let refusal = error.downcast_ref::<tonic::Status>().filter(|status| {
            matches!(
                status.code(),
                tonic::Code::FailedPrecondition | tonic::Code::Unimplemented
            )
        });
        if (lost.is_some() || refusal.is_some())
            && !std::mem::replace(&mut is_reported, true)
            && reports
        {
            match refusal {
                Some(refusal) => tracing::error!(
                    "{address} is not node {node} of this cluster; check --peers ({:?})",
                    refusal.message()
                ),
                None => tracing::warn!("lost the connection to node {node} at {address}"),
            }
        }
        drop(lost);
        sleep(RECONNECT_PAUSE).await;
    }
}

/// Connects, and hands out responses until the connection ends.
async fn serve(
    dialer: &Dialer,
    current: &Current,
    on_connect: impl FnOnce(Release),
) -> anyhow::Result<std::convert::Infallible> {
    let (requests, outgoing) = mpsc::unbounded_channel();
    let outgoing =
        dialer.request(UnboundedReceiverStream::new(outgoing).map(|(request, _room)| request))?;
    let mut client = dialer.client().await?;
    let (metadata, mut responses, _) = timeout(STALL, client.exchange(outgoing))
        .await??
        .into_parts();
    // Whoever finds the peer online must find its present release.
    on_connect(Release::announced_in(&metadata));
    let room = Arc::new(Semaphore::new(QUEUED_BYTES_MAX));
    let connection = Arc::new(Connection {
        requests,
        room,
        exchanges: Mutex::new(Some(Exchanges::default())),
    });
    current.send_replace(Some(Arc::clone(&connection)));
    while let Some(response) = responses.message().await? {
        if let Some(exchanges) = &mut *connection.exchanges.lock()
            && let Some(sender) = exchanges.open.get(&response.id)
            && response
                .kind
                .is_none_or(|kind| sender.try_send(kind.into()).is_err())
        {
            // Skipping a response would pair the later ones with the wrong requests.
            exchanges.open.remove(&response.id);
        }
    }
    anyhow::bail!("the peer ended the stream")
}
