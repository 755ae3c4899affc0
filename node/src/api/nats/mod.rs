//! The NATS port: the client protocol, and JetStream's API on top of it.
//!
//! Each client has a [`connection`], which reads its operations with the parser in [`wire`]. The
//! connection's [`session`] takes them in order, and passes each publish on by its subject:
//!
//! | Publish | Where it goes |
//! |---|---|
//! | A plain message | The cluster's bus |
//! | A message that a stream covers | [`writes`], or first [`batches`] if it is part of one |
//! | A direct get of a subject's last message | [`gets`] |
//! | An ack or a pull request | [`consumers`] |
//! | Any other request under `$JS.API.` | A task of its own, in [`jetstream`] |
//!
//! Writes, gets, acks and pull requests wait in [`queues`] that all connections share. Every answer
//! is a post on the bus to the request's reply subject. It reaches the client through a
//! [`subscriber`], which puts it into the connection's [`outbox`].
//!
//! The service batches the writes, and runs the delivery of push consumers. This folder only gives
//! it the formats of acks and deliveries.

mod advisories;
mod batches;
mod connection;
mod consumers;
mod error_codes;
mod gets;
mod greeting;
mod jetstream;
mod outbox;
mod port;
mod queues;
mod replies;
mod session;
mod subscriber;
pub(crate) mod wire;
mod wording;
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
use crate::{raft::NodeId, service::Node};

/// A client beyond this many is turned away.
const CONNECTIONS_MAX: usize = 16 << 10;
/// How long a starting node waits for the others' addresses, which some clients take only from
/// their first `INFO`.
const ADDRESSES_WAIT: Duration = Duration::from_millis(500);

/// Serves until the node has retired and its connections are answered. A node without a listener
/// still delivers for the streams that it leads.
pub async fn serve(node: Arc<Node>, listener: Option<TcpListener>, tls: Option<Tls>) {
    let service = tokio::select! {
        service = node.wait_for_service(LEADER_WAIT) => service,
        () = node.retired() => return,
    };
    let description = node.describe();
    let port = Arc::new(Port {
        bus: Arc::clone(service.bus()),
        node,
        service,
        tls,
        node_id: NodeId(description.id),
        cluster_name: description.cluster_name,
        waiting_pulls: Mutex::default(),
        api_calls: AtomicU64::new(0),
        api_errors: AtomicU64::new(0),
    });

    let mut connections = JoinSet::new();
    let accepting = async {
        let Some(listener) = listener else {
            return std::future::pending().await;
        };
        await_addresses(&port, description.members.len()).await;
        accept(&port, listener, &mut connections).await
    };
    tokio::select! {
        _ = accepting => {}
        _ = port.service.run_push_delivery::<DeliveryEncoder>() => {}
        () = port.node.retired() => {}
    }

    while connections.join_next().await.is_some() {}
}

/// Waits a short time for the NATS addresses of all members.
async fn await_addresses(port: &Port, member_count: usize) {
    let mut addresses = port.bus.nats_addresses();
    let complete = addresses.wait_for(|addresses| addresses.len() >= member_count);
    let _ = timeout(ADDRESSES_WAIT, complete).await;
}

/// Starts a task in `connections` for each client.
async fn accept(
    port: &Arc<Port>,
    listener: TcpListener,
    connections: &mut JoinSet<()>,
) -> Infallible {
    let queues = Arc::new(Queues::new(&port.service));
    let mut client_id = 0;
    loop {
        // This fails when a client has already gone, or the process is out of files. Neither lasts.
        let Ok((socket, _)) = listener.accept().await else {
            sleep(RETRY_PAUSE).await;
            continue;
        };

        // Connections that have ended do not count.
        while connections.try_join_next().is_some() {}

        client_id += 1;
        if connections.len() < CONNECTIONS_MAX {
            let port = Arc::clone(port);
            let queues = Arc::clone(&queues);
            connections.spawn(connection::serve(port, queues, socket, client_id));
        } else {
            connection::turn_away(socket);
        }
    }
}
