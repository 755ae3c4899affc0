//! Carries subscriptions and posts between nodes, on a connection of their own to each peer.
//!
//! A stream begins with all of its node's subscriptions, and they end with it. So a broken one is
//! simply made again.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use futures_util::{StreamExt, stream::BoxStream};
use tallystream_core::machine::Damage;
use tallystream_proto::peer::{
    Greeting, Interest, RelayBatch, RelayReceipt, Relayed,
    relay_service_client::RelayServiceClient,
    relay_service_server::{RelayService, RelayServiceServer},
    relayed::Kind,
    {self},
};
use tokio::{
    sync::{Notify, mpsc, watch},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_stream::wrappers::{ReceiverStream, UnboundedReceiverStream};
use tonic::{Request, Response, Status, Streaming};

use super::{Audience, Bus, Caller, Entry, Post};
use crate::raft::{
    NodeId,
    transport::{Dialer, MESSAGE_BYTES_MAX, Peer, PeerGate, Peers, RECONNECT_PAUSE, STALL},
};

/// Posts that wait for one peer. Further ones are dropped.
const QUEUED_BYTES_MAX: usize = 32 << 20;
const ITEM_OVERHEAD_BYTES: usize = 256;
const BATCH_ITEMS_MAX: usize = 1024;

/// The sending end of a stream.
pub(super) struct Outlet {
    /// Each item with its share of `backlog`, which bounds them.
    items: mpsc::UnboundedSender<(Kind, usize)>,
    backlog: Arc<AtomicUsize>,
    /// The last mark that the peer has reached.
    reached: watch::Receiver<u64>,
}

impl Outlet {
    pub fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    fn push(&self, item: Kind) {
        let bytes = item.encoded_len() + ITEM_OVERHEAD_BYTES;
        self.backlog.fetch_add(bytes, Relaxed);
        let _ = self.items.send((item, bytes));
    }

    /// A change cannot be left out, so if there is no room for it, this says that the stream has to
    /// end.
    pub fn announce(&self, change: Kind) -> bool {
        self.push(change);
        self.backlog() < 2 * QUEUED_BYTES_MAX
    }

    pub fn forward(&self, post: &Post<'_>, members: Vec<u64>) {
        if self.backlog() < QUEUED_BYTES_MAX {
            let [to, shown, reply] = [post.to, post.shown, post.reply].map(str::to_owned);
            let [headers, body] = [post.headers, post.body].map(Bytes::copy_from_slice);
            let (token, stream) = match post.audience {
                Audience::Anyone => (0, String::new()),
                Audience::Token(token) => (token, String::new()),
                Audience::Readers(stream) => (0, stream.to_owned()),
            };
            self.push(Kind::Post(peer::Post {
                to,
                shown,
                reply,
                headers,
                body,
                members,
                token,
                stream,
            }));
        }
    }

    /// Gives a future that ends when the peer has the first `changes` changes, which must all have
    /// been announced.
    pub fn receipt(&self, changes: u64) -> impl Future<Output = ()> + use<> {
        let mut reached = self.reached.clone();
        if *reached.borrow() < changes {
            self.push(Kind::Mark(changes));
        }
        async move { drop(reached.wait_for(|reached| *reached >= changes).await) }
    }
}

/// Keeps a stream open to each peer.
pub async fn keep_relaying(bus: &Arc<Bus>, peers: &Peers) -> anyhow::Result<()> {
    let (mut wanted, mut running) = (
        peers.all(),
        BTreeMap::<NodeId, (Arc<Peer>, JoinSet<()>)>::new(),
    );
    loop {
        let peers = wanted.borrow_and_update().clone();
        let is_gone = |node: &NodeId, (peer, _): &mut (Arc<Peer>, _)| {
            peers.get(node).is_none_or(|now| !Arc::ptr_eq(now, peer))
        };
        for (node, (_, mut task)) in running.extract_if(.., is_gone).collect::<Vec<_>>() {
            task.shutdown().await;
            bus.table.write().outlets.remove(&node);
        }
        bus.nats_addresses.send_if_modified(|known| {
            known
                .extract_if(.., |node, _| *node != bus.me && !peers.contains_key(node))
                .count()
                > 0
        });
        for (node, peer) in peers {
            let task = keep_relaying_to(Arc::clone(bus), peer.dialer.clone());
            running
                .entry(node)
                .or_insert_with(|| (peer, JoinSet::from_iter([task])));
        }
        wanted.changed().await?;
    }
}

async fn keep_relaying_to(bus: Arc<Bus>, dialer: Dialer) {
    loop {
        // Raft's own connection logs the loss of a peer.
        let _ = relay(&bus, &dialer).await;
        bus.table.write().outlets.remove(&dialer.id.node);
        sleep(RECONNECT_PAUSE).await;
    }
}

async fn relay(bus: &Bus, dialer: &Dialer) -> anyhow::Result<Infallible> {
    let (items, queued) = mpsc::unbounded_channel();
    let (backlog, (mark, reached)) = (Arc::new(AtomicUsize::new(0)), watch::channel(0));
    let outlet = Outlet {
        items,
        backlog: Arc::clone(&backlog),
        reached,
    };
    let batches = UnboundedReceiverStream::new(queued)
        .ready_chunks(BATCH_ITEMS_MAX)
        .map(move |chunk| {
            backlog.fetch_sub(chunk.iter().map(|(_, bytes)| bytes).sum(), Relaxed);
            RelayBatch {
                items: chunk
                    .into_iter()
                    .map(|(kind, _)| Relayed { kind: Some(kind) })
                    .collect(),
            }
        });
    let mut client = RelayServiceClient::new(dialer.channel().await?);
    let mut receipts = timeout(STALL, client.relay(dialer.request(batches)?))
        .await??
        .into_inner();
    bus.open_outlet(dialer.id.node, outlet);
    while let Some(receipt) = receipts.message().await? {
        mark.send_replace(receipt.mark);
    }
    anyhow::bail!("the peer ended the stream")
}

/// The receiving end of a stream, from its greeting on.
struct Inlet {
    bus: Arc<Bus>,
    node: NodeId,
    number: u64,
}

impl Bus {
    fn open_outlet(&self, node: NodeId, outlet: Outlet) {
        let nats_address = self
            .nats_addresses
            .borrow()
            .get(&self.me)
            .cloned()
            .unwrap_or_default();
        outlet.push(Kind::Greeting(Greeting {
            node: self.me,
            nats_address,
        }));
        let mut table = self.table.write();
        for (filter, entry) in table
            .entries
            .iter()
            .filter(|(_, entry)| entry.node == self.me)
        {
            // Their number has a bound of its own.
            let _ = outlet
                .items
                .send((Kind::Subscribe(entry.interest(filter)), 0));
        }
        table.outlets.insert(node, outlet);
        self.arrivals.iter().for_each(Notify::notify_waiters);
    }
}

impl Inlet {
    fn open(bus: &Arc<Bus>, Greeting { node, nats_address }: Greeting) -> Self {
        bus.nats_addresses.send_if_modified(|known| {
            known.insert(node, nats_address.clone()) != Some(nats_address)
        });
        let mut table = bus.table.write();
        table.entries.retain(|entry| entry.node != node);
        let number = *table
            .inlets
            .entry(node)
            .and_modify(|number| *number += 1)
            .or_default();
        Self {
            bus: Arc::clone(bus),
            node,
            number,
        }
    }

    /// Changes the table, unless a later stream has taken this one's place.
    fn change(&self, change: impl FnOnce(&mut super::FilterMap<Entry>)) {
        let mut table = self.bus.table.write();
        if table.inlets.get(&self.node) == Some(&self.number) {
            change(&mut table.entries);
        }
    }

    fn take(&self, item: Kind) {
        let node = self.node;
        match item {
            Kind::Subscribe(Interest {
                id,
                filter,
                queue,
                token,
                readable,
            }) => {
                let caller = Caller::reader(token, readable);
                self.change(|entries| {
                    entries.insert(
                        &filter,
                        Entry {
                            node,
                            id,
                            queue,
                            caller,
                            sink: None,
                        },
                    )
                });
                self.bus.arrival(&filter).notify_waiters();
            }
            Kind::Unsubscribe(Interest { id, filter, .. }) => {
                self.change(|entries| {
                    drop(entries.remove(&filter, |entry| (entry.node, entry.id) == (node, id)))
                });
            }
            Kind::Post(post) => {
                let peer::Post {
                    to,
                    shown,
                    reply,
                    headers,
                    body,
                    members,
                    token,
                    stream,
                } = &post;
                let audience = match (*token, stream.as_str()) {
                    (0, "") => Audience::Anyone,
                    (0, stream) => Audience::Readers(stream),
                    (token, _) => Audience::Token(token),
                };
                self.bus.receive(
                    &Post {
                        to,
                        shown,
                        reply,
                        headers,
                        body,
                        sender: 0,
                        audience,
                    },
                    members,
                );
            }
            Kind::Greeting(_) | Kind::Mark(_) => {}
        }
    }
}

impl Drop for Inlet {
    fn drop(&mut self) {
        self.change(|entries| entries.retain(|entry| entry.node != self.node));
    }
}

pub struct RelayServer {
    bus: Arc<Bus>,
    gate: Arc<PeerGate>,
}

impl RelayServer {
    pub fn service(bus: Arc<Bus>, gate: Arc<PeerGate>) -> RelayServiceServer<Self> {
        RelayServiceServer::new(Self { bus, gate }).max_decoding_message_size(MESSAGE_BYTES_MAX)
    }
}

#[tonic::async_trait]
impl RelayService for RelayServer {
    type RelayStream = BoxStream<'static, Result<RelayReceipt, Status>>;

    async fn relay(
        &self,
        request: Request<Streaming<RelayBatch>>,
    ) -> Result<Response<Self::RelayStream>, Status> {
        let ((groups, mut batches), bus) = (self.gate.admit(request)?, Arc::clone(&self.bus));
        let (receipts, outgoing) = mpsc::channel(1);
        tokio::spawn(async move {
            let mut inlet = None;
            while let Ok(Some(batch)) = batches.message().await {
                for item in batch.items {
                    let Some(item) = item.kind else {
                        let refusal = Damage::unknown("the kind of a relayed item").into_refusal();
                        tracing::error!("refusing a peer's subscriptions and posts: {refusal}");
                        return drop(receipts.send(Err(refusal.into())).await);
                    };
                    match (item, &inlet) {
                        (Kind::Greeting(greeting), None)
                            if groups.peers.get(greeting.node).is_some() =>
                        {
                            inlet = Some(Inlet::open(&bus, greeting));
                        }
                        (_, None) => return,
                        (Kind::Mark(mark), _) => {
                            drop(receipts.send(Ok(RelayReceipt { mark })).await)
                        }
                        (item, Some(inlet)) => inlet.take(item),
                    }
                }
            }
        });
        Ok(ReceiverStream::new(outgoing).boxed().into())
    }
}
