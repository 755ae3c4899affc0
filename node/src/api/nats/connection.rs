//! One client's socket, from `INFO` to its close.

use std::{collections::BTreeMap, io::Write, pin::pin, sync::Arc, time::Duration};

use bytes::{Buf, BytesMut};
use tokio::{io::AsyncReadExt, net::TcpStream, sync::watch, task::JoinSet, time::timeout};

use super::{
    greeting::{self, Client, READ_BYTES_MIN, Reader, info_line},
    outbox::Outbox,
    port::Port,
    queues::Queues,
    session::Session,
    wire::parse::{Parsed, parse},
};
use crate::{raft::NodeId, service::rights::Caller};

/// The room for a read grows to this while reads fill it.
const READ_BYTES_MAX: usize = 128 << 10;
/// A client that is silent for this long is pinged.
const PING_AFTER: Duration = Duration::from_secs(30);
/// A client that has left this many pings unanswered is dropped.
const PINGS_MAX: u32 = 2;
/// How long a connection that is ending waits for the answers to what it has read.
const ANSWERS_WAIT: Duration = Duration::from_secs(5);
/// How long it then waits for each further step of closing.
const CLOSE_WAIT: Duration = Duration::from_secs(1);

/// Tells a client that there are too many connections, without waiting, and closes its socket.
pub fn turn_away(socket: TcpStream) {
    if let Ok(mut socket) = socket.into_std() {
        let _ = socket.write(b"-ERR 'maximum connections exceeded'\r\n");
    }
}

/// Serves one client until it goes, is dropped, or the node retires.
pub async fn serve(port: Arc<Port>, queues: Arc<Queues>, socket: TcpStream, client_id: u64) {
    let Ok(client) = set_up(&socket, client_id) else {
        return;
    };
    let mut addresses = port.bus.nats_addresses();
    let info = info_line(&port, &client, &addresses.borrow_and_update());
    let Ok((mut reader, writer)) = greeting::greet(&port, socket, &info).await else {
        return;
    };

    let outbox = Arc::new(Outbox::default());
    let mut sending = JoinSet::new();
    sending.spawn(Arc::clone(&outbox).write_to(writer));
    let mut connection = Connection {
        port,
        client,
        addresses,
        outbox,
    };

    let mut input = BytesMut::new();
    let complaint = match greeting::identify(&connection.port, &mut reader, &mut input).await {
        Ok(caller) => {
            connection
                .run_session(queues, caller, &mut reader, input)
                .await
        }
        Err(complaint) => Some(complaint),
    };

    let outbox = &connection.outbox;
    if outbox.has_overflowed() {
        let address = connection.client.remote_address;
        tracing::warn!("dropped the NATS client at {address}, which did not read what it was sent");
    }
    outbox.close(complaint.as_deref());
    let _ = timeout(CLOSE_WAIT, sending.join_next()).await;

    // Closing with unread input would reset the connection, and the client might lose the last
    // lines that it was sent.
    let mut discard = tokio::io::sink();
    let _ = timeout(CLOSE_WAIT, tokio::io::copy(&mut reader, &mut discard)).await;
}

fn set_up(socket: &TcpStream, client_id: u64) -> std::io::Result<Client> {
    socket.set_nodelay(true)?;
    Ok(Client {
        id: client_id,
        local_address: socket.local_addr()?,
        remote_address: socket.peer_addr()?,
    })
}

/// A client that has been greeted.
struct Connection {
    port: Arc<Port>,
    client: Client,
    /// The NATS address of each member. The client is told of every change.
    addresses: watch::Receiver<BTreeMap<NodeId, String>>,
    outbox: Arc<Outbox>,
}

impl Connection {
    /// Takes the client's operations until the connection has to end, and then waits for their
    /// answers. Returns the complaint that the client is to get, if there is one.
    async fn run_session(
        &mut self,
        queues: Arc<Queues>,
        caller: Caller,
        reader: &mut Reader,
        input: BytesMut,
    ) -> Option<String> {
        let Self {
            port,
            client,
            addresses,
            outbox,
        } = self;
        let mut session = Session::new(
            Arc::clone(port),
            queues,
            caller.clone(),
            Arc::clone(outbox),
            client.id,
        );

        let complaint = {
            let mut reading = pin!(read(reader, input, &mut session, outbox));
            loop {
                tokio::select! {
                    complaint = &mut reading => break complaint,
                    () = outbox.overflowed() => break None,
                    () = caller.revoked() => break Some("User Authentication Revoked".to_owned()),
                    Ok(()) = addresses.changed() => {
                        let info = info_line(port, client, &addresses.borrow_and_update());
                        outbox.send_info_update(&info);
                    }
                    () = port.node.retired() => {
                        let info = info_line(port, client, &addresses.borrow());
                        outbox.send_info_update(&info);
                        break None;
                    }
                }
            }
        };

        if !outbox.has_overflowed() {
            let _ = timeout(ANSWERS_WAIT, session.answered()).await;
        }
        complaint
    }
}

/// Reads until the client is gone, or has to be dropped with the complaint that this returns.
async fn read(
    socket: &mut Reader,
    mut input: BytesMut,
    session: &mut Session,
    outbox: &Outbox,
) -> Option<String> {
    let mut read_bytes = READ_BYTES_MIN;
    let mut unanswered_pings = 0;
    loop {
        let needed_bytes = match handle_operations(&mut input, session).await {
            Ok(needed_bytes) => needed_bytes,
            Err(complaint) => return Some(complaint),
        };
        if read_bytes == READ_BYTES_MAX {
            tokio::task::yield_now().await;
        }

        // A buffer that has grown for a large message is freed.
        if input.is_empty() && input.try_reclaim(2 * READ_BYTES_MAX) {
            input = BytesMut::new();
        }
        let missing_bytes = needed_bytes.saturating_sub(input.len());
        input.reserve(read_bytes.max(missing_bytes));

        match timeout(PING_AFTER, socket.read_buf(&mut input)).await {
            Ok(Ok(0) | Err(_)) => return None,
            Ok(Ok(count)) => {
                unanswered_pings = 0;
                read_bytes = (2 * count).clamp(READ_BYTES_MIN, READ_BYTES_MAX);
            }
            Err(_) if unanswered_pings == PINGS_MAX => return Some("Stale Connection".to_owned()),
            Err(_) => {
                unanswered_pings += 1;
                outbox.send_line("PING");
            }
        }
    }
}

/// Takes every whole operation off `input`. Returns the length that `input` needs for the next one,
/// or the complaint with which the connection ends.
async fn handle_operations(input: &mut BytesMut, session: &mut Session) -> Result<usize, String> {
    session.begin_chunk();
    loop {
        match parse(input) {
            Ok(Parsed::Whole(op, length)) => {
                session.handle(op).await?;
                input.advance(length);
            }
            Ok(Parsed::Needs(length)) => return Ok(length),
            Err(violation) => return Err(violation.words().to_owned()),
        }
    }
}
