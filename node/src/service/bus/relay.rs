//! Carries subscriptions and posts between nodes, on a connection of their own to each peer.
//!
//! Each node keeps one gRPC stream open to each other. Its sending end is an [`Outlet`], and its
//! receiving end an [`Inlet`]. A stream begins with a greeting and all of its node's subscriptions,
//! and the peer forgets them when it ends. So a broken stream is simply made again.
//!
//! To learn that a peer has a change, a node sends a *mark* behind it, which the peer sends back.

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
    self, Greeting, Interest, RelayBatch, RelayReceipt, Relayed,
    relay_service_client::RelayServiceClient,
    relay_service_server::{RelayService, RelayServiceServer},
    relayed::Kind,
};
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_stream::wrappers::{ReceiverStream, UnboundedReceiverStream};
use tonic::{Request, Response, Status, Streaming};

use super::{Audience, Bus, Caller, FilterMap, Post, Subscriber};
use crate::raft::{
    NodeId,
    transport::{Dialer, MESSAGE_BYTES_MAX, Peer, PeerGate, Peers, RECONNECT_PAUSE, STALL_TIMEOUT},
};

/// The most bytes that wait for one peer. Further posts are dropped.
const QUEUED_BYTES_MAX: usize = 32 << 20;
/// What a waiting item counts for, beyond its encoded size.
const ITEM_OVERHEAD_BYTES: usize = 256;
/// The most items in one message of a stream.
const BATCH_ITEMS_MAX: usize = 1024;

/// The sending end of a stream.
pub(super) struct Outlet {
    /// Each item with the bytes that it has added to `backlog`.
    items: mpsc::UnboundedSender<(Kind, usize)>,
    /// The bytes that wait to be sent, by which `items` is bounded.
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

    /// Queues a change to this node's subscriptions. A change cannot be left out, so if there is no
    /// room for it, this returns false and the stream has to end.
    pub fn announce(&self, change: Kind) -> bool {
        self.push(change);
        self.backlog() < 2 * QUEUED_BYTES_MAX
    }

    /// Queues `post`, with the `members` of queue groups that should get it. If there is no room,
    /// the post is dropped.
    pub fn forward(&self, post: &Post<'_>, members: Vec<u64>) {
        if self.backlog() >= QUEUED_BYTES_MAX {
            return;
        }

        let (token, stream) = match post.audience {
            Audience::Anyone => (0, String::new()),
            Audience::Token(token) => (token, String::new()),
            Audience::Readers(stream) => (0, stream.to_owned()),
        };
        self.push(Kind::Post(peer::Post {
            to: post.subject.to_owned(),
            shown: post.shown_subject.to_owned(),
            reply: post.reply.to_owned(),
            headers: Bytes::copy_from_slice(post.headers),
            body: Bytes::copy_from_slice(post.body),
            members,
            token,
            stream,
        }));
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

/// Keeps a stream open to each peer, as peers come and go.
pub async fn keep_relaying(bus: &Arc<Bus>, peers: &Peers) -> anyhow::Result<()> {
    let mut peer_updates = peers.all();
    let mut running: BTreeMap<NodeId, (Arc<Peer>, JoinSet<()>)> = BTreeMap::new();
    loop {
        let peers = peer_updates.borrow_and_update().clone();

        let is_gone = |node: &NodeId, (peer, _): &mut (Arc<Peer>, _)| {
            peers
                .get(node)
                .is_none_or(|present| !Arc::ptr_eq(present, peer))
        };
        let gone: Vec<_> = running.extract_if(.., is_gone).collect();
        for (node, (_, mut task)) in gone {
            task.shutdown().await;
            bus.table.write().outlets.remove(&node);
        }

        bus.nats_addresses.send_if_modified(|addresses| {
            let count_before = addresses.len();
            addresses.retain(|node, _| *node == bus.me || peers.contains_key(node));
            addresses.len() < count_before
        });

        for (node, peer) in peers {
            let task = keep_relaying_to(Arc::clone(bus), peer.dialer.clone());
            running
                .entry(node)
                .or_insert_with(|| (peer, JoinSet::from_iter([task])));
        }
        peer_updates.changed().await?;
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

/// Opens a stream to one peer, and takes its receipts until the stream breaks.
async fn relay(bus: &Bus, dialer: &Dialer) -> anyhow::Result<Infallible> {
    let (items, queued) = mpsc::unbounded_channel();
    let (mark, reached) = watch::channel(0);
    let backlog = Arc::new(AtomicUsize::new(0));
    let outlet = Outlet {
        items,
        backlog: Arc::clone(&backlog),
        reached,
    };
    let batches = UnboundedReceiverStream::new(queued)
        .ready_chunks(BATCH_ITEMS_MAX)
        .map(move |chunk| take_batch(chunk, &backlog));

    let mut client = RelayServiceClient::new(dialer.channel().await?);
    let request = dialer.request(batches)?;
    let mut receipts = timeout(STALL_TIMEOUT, client.relay(request))
        .await??
        .into_inner();
    bus.open_outlet(dialer.id.node, outlet);

    while let Some(receipt) = receipts.message().await? {
        mark.send_replace(receipt.mark);
    }
    anyhow::bail!("the peer ended the stream")
}

/// Makes one message of the items in `chunk`, and takes their bytes off `backlog`.
fn take_batch(chunk: Vec<(Kind, usize)>, backlog: &AtomicUsize) -> RelayBatch {
    let bytes = chunk.iter().map(|(_, bytes)| bytes).sum();
    backlog.fetch_sub(bytes, Relaxed);

    let items = chunk
        .into_iter()
        .map(|(kind, _)| Relayed { kind: Some(kind) });
    RelayBatch {
        items: items.collect(),
    }
}

/// The receiving end of a stream, from its greeting on.
struct Inlet {
    bus: Arc<Bus>,
    node: NodeId,
    /// Which of that node's streams this is. Only the latest may change the table.
    number: u64,
}

impl Bus {
    /// Begins the stream to `node` with a greeting and all of this node's subscriptions.
    fn open_outlet(&self, node: NodeId, outlet: Outlet) {
        let nats_address = self.nats_addresses.borrow().get(&self.me).cloned();
        outlet.push(Kind::Greeting(Greeting {
            node: self.me.0,
            nats_address: nats_address.unwrap_or_default(),
        }));

        let mut table = self.table.write();
        for (filter, subscriber) in table.subscribers.iter() {
            if subscriber.node == self.me {
                // These add nothing to the backlog, since their number has a bound of its own.
                let item = Kind::Subscribe(subscriber.interest(filter));
                let _ = outlet.items.send((item, 0));
            }
        }
        table.outlets.insert(node, outlet);

        // That node's subscribers can be reached from here on.
        for arrival in &self.arrivals {
            arrival.notify_waiters();
        }
    }
}

impl Inlet {
    /// Takes over from any earlier stream of the greeting's node, and forgets that one's
    /// subscriptions.
    fn open(bus: &Arc<Bus>, greeting: Greeting) -> Self {
        let node = NodeId(greeting.node);
        let nats_address = greeting.nats_address;
        bus.nats_addresses.send_if_modified(|addresses| {
            let previous = addresses.insert(node, nats_address.clone());
            previous != Some(nats_address)
        });

        let mut table = bus.table.write();
        table
            .subscribers
            .retain(|subscriber| subscriber.node != node);
        let number = table.inlets.get(&node).map_or(0, |previous| previous + 1);
        table.inlets.insert(node, number);
        Self {
            bus: Arc::clone(bus),
            node,
            number,
        }
    }

    /// Changes the table, unless a later stream has taken this one's place.
    fn change(&self, change: impl FnOnce(&mut FilterMap<Subscriber>)) {
        let mut table = self.bus.table.write();
        if table.inlets.get(&self.node) == Some(&self.number) {
            change(&mut table.subscribers);
        }
    }

    fn take(&self, item: Kind) {
        match item {
            Kind::Subscribe(interest) => self.subscribe(interest),
            Kind::Unsubscribe(interest) => self.unsubscribe(&interest),
            Kind::Post(post) => self.deliver(&post),
            Kind::Greeting(_) | Kind::Mark(_) => {}
        }
    }

    fn subscribe(&self, interest: Interest) {
        let subscriber = Subscriber {
            node: self.node,
            id: interest.id,
            queue: interest.queue,
            caller: Caller::with_read_rights(interest.token, interest.readable),
            sink: None,
        };
        self.change(|subscribers| subscribers.insert(&interest.filter, subscriber));
        self.bus.arrival(&interest.filter).notify_waiters();
    }

    fn unsubscribe(&self, interest: &Interest) {
        let is_meant =
            |subscriber: &Subscriber| subscriber.node == self.node && subscriber.id == interest.id;
        self.change(|subscribers| drop(subscribers.remove(&interest.filter, is_meant)));
    }

    fn deliver(&self, relayed: &peer::Post) {
        let audience = match (relayed.token, relayed.stream.as_str()) {
            (0, "") => Audience::Anyone,
            (0, stream) => Audience::Readers(stream),
            (token, _) => Audience::Token(token),
        };
        let post = Post {
            subject: &relayed.to,
            shown_subject: &relayed.shown,
            reply: &relayed.reply,
            headers: &relayed.headers,
            body: &relayed.body,
            sender: 0,
            audience,
        };
        self.bus.receive(&post, &relayed.members);
    }
}

impl Drop for Inlet {
    fn drop(&mut self) {
        self.change(|subscribers| subscribers.retain(|subscriber| subscriber.node != self.node));
    }
}

/// Accepts the streams of other nodes, on the peer port.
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
        let (groups, batches) = self.gate.admit(request)?;
        let bus = Arc::clone(&self.bus);
        let (receipts, outgoing) = mpsc::channel(1);
        tokio::spawn(async move { receive_stream(&bus, &groups.peers, batches, receipts).await });
        Ok(ReceiverStream::new(outgoing).boxed().into())
    }
}

/// Takes the items of one stream until it ends. The first has to be the greeting of one of `peers`.
async fn receive_stream(
    bus: &Arc<Bus>,
    peers: &Peers,
    mut batches: Streaming<RelayBatch>,
    receipts: mpsc::Sender<Result<RelayReceipt, Status>>,
) {
    let mut inlet = None;
    while let Ok(Some(batch)) = batches.message().await {
        for item in batch.items {
            let Some(item) = item.kind else {
                let refusal = Damage::unknown("the kind of a relayed item").into_refusal();
                tracing::error!("refusing a peer's subscriptions and posts: {refusal}");
                let _ = receipts.send(Err(refusal.into())).await;
                return;
            };

            match (item, &inlet) {
                (Kind::Greeting(greeting), None) if peers.get(NodeId(greeting.node)).is_some() => {
                    inlet = Some(Inlet::open(bus, greeting));
                }
                (_, None) => return,
                (Kind::Mark(mark), Some(_)) => {
                    let _ = receipts.send(Ok(RelayReceipt { mark })).await;
                }
                (item, Some(inlet)) => inlet.take(item),
            }
        }
    }
}
