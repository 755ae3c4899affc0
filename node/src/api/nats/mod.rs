//! The NATS port: the client protocol, and JetStream's API on top of it.
//!
//! A [`connection`] reads operations and its [`session`] sorts them. Plain messages go to the cluster's bus; writes,
//! gets, acks and pull requests join [`lanes`] that all connections share; each API request gets a task. Every answer is a
//! post to its reply subject. Push consumers and events are served by the [`courier`] on a stream's leader.

mod acks;
mod api;
mod batches;
mod connection;
mod courier;
mod delivery;
mod gets;
mod lanes;
mod outbox;
mod pull;
mod push;
mod replies;
mod session;
pub(crate) mod wire;
mod writes;

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    net::TcpListener,
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::service::batching::lanes::Lanes;
use super::tls::Tls;
use crate::service::Bus;
use crate::service::Node;
use crate::service::Service;

/// Clients wait 5 s for an answer by default, so one that says "no leader" has to come sooner.
const LEADER_WAIT: Duration = Duration::from_secs(3);
/// The pause before a step that failed for the moment is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(25);
const CONNECTIONS_MAX: usize = 16 << 10;
/// How long a starting node waits for the others' addresses, which some clients take only from their first `INFO`.
const GREETINGS_WAIT: Duration = Duration::from_millis(500);

/// What the connections of one node share.
struct Front {
    node: Arc<Node>,
    /// It has every right, so what a client asks for is checked before it joins a lane.
    service: Service,
    tls: Option<Tls>,
    bus: Arc<Bus>,
    id: u64,
    cluster_name: String,
    /// These two by stream.
    gets: Lanes<gets::Queued>,
    writes: Lanes<writes::Queued>,
    /// These three by `STREAM.CONSUMER`.
    acks: Lanes<acks::Queued>,
    pulls: Lanes<pull::Pull>,
    waiting_pulls: Mutex<HashMap<String, usize>>,
    api_calls: AtomicU64,
    api_errors: AtomicU64,
}

fn node_name(id: u64) -> String {
    format!("node-{id}")
}

/// Serves until the node has retired and its connections are answered. A node without a port of its own still
/// delivers for the streams that it leads.
pub async fn serve(node: Arc<Node>, listener: Option<TcpListener>, tls: Option<Tls>) {
    let service = tokio::select! {
        service = node.formed(LEADER_WAIT) => service,
        () = node.retired() => return,
    };
    let about = node.describe();
    let front = Arc::new(Front {
        bus: Arc::clone(service.bus()),
        node,
        service,
        tls,
        id: about.id,
        cluster_name: about.cluster_name,
        gets: Lanes::default(),
        writes: Lanes::default(),
        acks: Lanes::default(),
        pulls: Lanes::default(),
        waiting_pulls: Mutex::default(),
        api_calls: AtomicU64::new(0),
        api_errors: AtomicU64::new(0),
    });
    let mut connections = JoinSet::new();
    let accepting = async {
        let Some(listener) = listener else { return std::future::pending().await };
        let mut addresses = front.bus.nats_addresses();
        let _ = timeout(GREETINGS_WAIT, addresses.wait_for(|known| known.len() >= about.members.len())).await;
        accept(&front, listener, &mut connections).await
    };
    tokio::select! {
        _ = accepting => {}
        _ = courier::run(&front) => {}
        () = front.node.retired() => {}
    }
    while connections.join_next().await.is_some() {}
}

async fn accept(front: &Arc<Front>, listener: TcpListener, connections: &mut JoinSet<()>) -> Infallible {
    let mut id = 0;
    loop {
        // It fails when a client has already gone, or the process is out of files. Both pass.
        let Ok((socket, _)) = listener.accept().await else {
            sleep(RETRY_PAUSE).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        id += 1;
        if connections.len() < CONNECTIONS_MAX {
            connections.spawn(connection::serve(Arc::clone(front), socket, id));
        } else {
            connection::turn_away(socket);
        }
    }
}
