//! The NATS port: the client protocol, and JetStream's API on top of it.
//!
//! A [`connection`] reads operations and its [`session`] sorts them. Plain messages go to the
//! cluster's bus; writes, gets, acks and pull requests join [`lanes`] that all connections share;
//! each API request gets a task. Every answer is a post to its reply subject. Push consumers and
//! events are served by the [`courier`] on a stream's leader.

mod batches;
mod connection;
mod consumers;
mod gets;
mod jetstream;
mod port;

mod outbox;
mod queues;
mod replies;
mod session;
pub(crate) mod wire;
mod writes;

use std::{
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

use self::{
    consumers::delivery::DeliveryEncoder,
    port::{LEADER_WAIT, Port, RETRY_PAUSE},
    queues::Queues,
};
use super::tls::Tls;
use crate::service::Node;

const CONNECTIONS_MAX: usize = 16 << 10;
/// How long a starting node waits for the others' addresses, which some clients take only from
/// their first `INFO`.
const GREETINGS_WAIT: Duration = Duration::from_millis(500);

/// Serves until the node has retired and its connections are answered. A node without a port of its
/// own still delivers for the streams that it leads.
pub async fn serve(node: Arc<Node>, listener: Option<TcpListener>, tls: Option<Tls>) {
    let service = tokio::select! {
        service = node.formed(LEADER_WAIT) => service,
        () = node.retired() => return,
    };
    let about = node.describe();
    let port = Arc::new(Port {
        bus: Arc::clone(service.bus()),
        node,
        service,
        tls,
        id: about.id,
        cluster_name: about.cluster_name,

        waiting_pulls: Mutex::default(),
        api_calls: AtomicU64::new(0),
        api_errors: AtomicU64::new(0),
    });
    let mut connections = JoinSet::new();
    let accepting = async {
        let Some(listener) = listener else {
            return std::future::pending().await;
        };
        let mut addresses = port.bus.nats_addresses();
        let _ = timeout(
            GREETINGS_WAIT,
            addresses.wait_for(|known| known.len() >= about.members.len()),
        )
        .await;
        accept(&port, listener, &mut connections).await
    };
    tokio::select! {
        _ = accepting => {}
        _ = port.service.run_push_delivery::<DeliveryEncoder>() => {}
        () = port.node.retired() => {}
    }
    while connections.join_next().await.is_some() {}
}

async fn accept(
    port: &Arc<Port>,
    listener: TcpListener,
    connections: &mut JoinSet<()>,
) -> Infallible {
    let queues = Arc::new(Queues::new(&port.service));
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
            connections.spawn(connection::serve(
                Arc::clone(port),
                Arc::clone(&queues),
                socket,
                id,
            ));
        } else {
            connection::turn_away(socket);
        }
    }
}
