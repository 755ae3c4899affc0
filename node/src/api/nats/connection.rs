//! One client's socket, from `INFO` to its close.

use std::{collections::BTreeMap, io::Write, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use bytes::{Buf, BytesMut};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
    time::timeout,
};

use super::{
    LEADER_WAIT, Port, jetstream,
    outbox::Outbox,
    port::node_name,
    session::Session,
    wire::parse::{LINE_BYTES_MAX, Op, PAYLOAD_BYTES_MAX, Parsed, parse},
};
use crate::{api::tls::HANDSHAKE_WAIT, service::rights::Caller};

/// Clients switch features on by the server's version. This one has counters and batched direct
/// gets.
const NATS_VERSION: &str = "2.12.0";
/// A read's buffer grows to the second of these while reads fill it.
const READ_BYTES_MIN: usize = 2 << 10;
const READ_BYTES_MAX: usize = 128 << 10;
/// A client that is silent for this long is pinged, and dropped when it has left `PINGS_MAX`
/// unanswered.
const PING_AFTER: Duration = Duration::from_secs(30);
const PINGS_MAX: u32 = 2;
/// How long a connection that is ending waits for the answers to what it has read, and then for
/// each further step.
const ANSWERS_WAIT: Duration = Duration::from_secs(5);
const CLOSE_WAIT: Duration = Duration::from_secs(1);
/// Clients know these words.
const TURNED_AWAY: &str = "Authorization Violation";

type Reader = Box<dyn AsyncRead + Send + Unpin>;
type Writer = Box<dyn AsyncWrite + Send + Unpin>;

pub fn turn_away(socket: TcpStream) {
    let _ = socket
        .into_std()
        .and_then(|mut socket| socket.write(b"-ERR 'maximum connections exceeded'\r\n"));
}

fn info(
    port: &Port,
    id: u64,
    (here, there): (SocketAddr, SocketAddr),
    addresses: &BTreeMap<u64, String>,
) -> Value {
    let mut info = json!({
        "server_id": format!("{}/{}", port.cluster_name, node_name(port.id)),
        "server_name": node_name(port.id),
        "version": NATS_VERSION,
        "tallystream": env!("CARGO_PKG_VERSION"),
        "proto": 1,
        "go": "",
        "host": here.ip().to_string(),
        "port": here.port(),
        "headers": true,
        "max_payload": PAYLOAD_BYTES_MAX,
        "jetstream": true,
        "api_lvl": jetstream::LEVEL,
        "client_id": id,
        "client_ip": there.ip().to_string(),
        "cluster": port.cluster_name,
        "auth_required": port.node.asks_for_tokens(),
        "tls_required": port.tls.is_some(),
    });
    if addresses.len() > 1 {
        info["connect_urls"] = addresses
            .values()
            .filter(|address| !address.is_empty())
            .map(String::as_str)
            .collect();
    }
    if port.node.is_retired() {
        info["ldm"] = true.into();
    }
    info
}

pub async fn serve(
    port: Arc<Port>,
    queues: Arc<super::queues::Queues>,
    socket: TcpStream,
    id: u64,
) {
    let (Ok(here), Ok(there), Ok(())) = (
        socket.local_addr(),
        socket.peer_addr(),
        socket.set_nodelay(true),
    ) else {
        return;
    };
    let mut addresses = port.bus.nats_addresses();
    let line = |addresses: &BTreeMap<u64, String>| {
        format!("INFO {}", info(&port, id, (here, there), addresses))
    };
    let greeting = line(&addresses.borrow_and_update());
    let Ok((mut reader, writer)) = greet(&port, socket, &greeting).await else {
        return;
    };
    let (outbox, mut input) = (Arc::new(Outbox::default()), BytesMut::new());
    let mut sending = JoinSet::from_iter([Arc::clone(&outbox).send_to(writer)]);
    let complaint = match identify(&port, &mut reader, &mut input).await {
        Err(complaint) => Some(complaint),
        Ok(caller) => {
            let mut session = Session::new(
                Arc::clone(&port),
                queues,
                caller.clone(),
                Arc::clone(&outbox),
                id,
            );
            let complaint = {
                let mut reading = pin!(read(&mut reader, input, &mut session, &outbox));
                loop {
                    tokio::select! {
                        complaint = &mut reading => break complaint,
                        () = outbox.overflowed() => break None,
                        () = caller.revoked() => break Some("User Authentication Revoked".to_owned()),
                        Ok(()) = addresses.changed() => outbox.news(&line(&addresses.borrow_and_update())),
                        () = port.node.retired() => {
                            outbox.news(&line(&addresses.borrow()));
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
    };
    if outbox.has_overflowed() {
        tracing::warn!("dropped the NATS client at {there}, which did not read what it was sent");
    }
    outbox.close(complaint.as_deref());
    let _ = timeout(CLOSE_WAIT, sending.join_next()).await;
    // Closing with unread input would reset the connection, and the client might lose our last
    // words.
    let _ = timeout(
        CLOSE_WAIT,
        tokio::io::copy(&mut reader, &mut tokio::io::sink()),
    )
    .await;
}

/// The protocol has `INFO` in plain text, and TLS after it.
async fn greet(
    port: &Port,
    mut socket: TcpStream,
    info: &str,
) -> std::io::Result<(Reader, Writer)> {
    timeout(
        HANDSHAKE_WAIT,
        socket.write_all(format!("{info}\r\n").as_bytes()),
    )
    .await??;
    let Some(tls) = &port.tls else {
        let (reader, writer) = socket.into_split();
        return Ok((Box::new(reader), Box::new(writer)));
    };
    let (reader, writer) = tokio::io::split(tls.accept(socket).await?);
    Ok((Box::new(reader), Box::new(writer)))
}

/// Where tokens are asked for, the first line has to be a `CONNECT` with one. That is left in
/// `input`.
async fn identify(
    port: &Port,
    socket: &mut Reader,
    input: &mut BytesMut,
) -> Result<Caller, String> {
    #[derive(serde::Deserialize)]
    struct Credentials {
        auth_token: Option<String>,
        pass: Option<String>,
    }
    let first_line = async {
        while !input.contains(&b'\n') && input.len() <= LINE_BYTES_MAX {
            input.reserve(READ_BYTES_MIN);
            socket.read_buf(input).await.ok().filter(|read| *read > 0)?;
        }
        let Ok(Parsed::Whole(Op::Connect(options), _)) = parse(input) else {
            return None;
        };
        let Credentials { auth_token, pass } = serde_json::from_str(options).ok()?;
        auth_token.filter(|token| !token.is_empty()).or(pass)
    };
    let secret = match port.node.asks_for_tokens() {
        true => timeout(HANDSHAKE_WAIT, first_line)
            .await
            .map_err(|_| "Authentication Timeout")?,
        false => None,
    };
    let caller = port.node.identify(secret.as_deref(), LEADER_WAIT).await;
    caller.map_err(|error| {
        if error.reason().is_denial() {
            TURNED_AWAY.to_owned()
        } else {
            error.message
        }
    })
}

/// Reads until the client is gone, or has to be told why it is dropped.
async fn read(
    socket: &mut Reader,
    mut input: BytesMut,
    session: &mut Session,
    outbox: &Outbox,
) -> Option<String> {
    let (mut read_bytes, mut pings) = (READ_BYTES_MIN, 0);
    loop {
        session.begin_chunk();
        let needed = loop {
            match parse(&input) {
                Ok(Parsed::Whole(op, length)) => {
                    if let Err(complaint) = session.take(op).await {
                        return Some(complaint);
                    }
                    input.advance(length);
                }
                Ok(Parsed::Needs(length)) => break length,
                Err(violation) => return Some(violation.words().to_owned()),
            }
        };
        if read_bytes == READ_BYTES_MAX {
            tokio::task::yield_now().await;
        }
        if input.is_empty() && input.try_reclaim(2 * READ_BYTES_MAX) {
            input = BytesMut::new();
        }
        input.reserve(read_bytes.max(needed.saturating_sub(input.len())));
        match timeout(PING_AFTER, socket.read_buf(&mut input)).await {
            Ok(Ok(0) | Err(_)) => return None,
            Ok(Ok(read)) => {
                (pings, read_bytes) = (0, (2 * read).clamp(READ_BYTES_MIN, READ_BYTES_MAX))
            }
            Err(_) if pings == PINGS_MAX => return Some("Stale Connection".to_owned()),
            Err(_) => {
                pings += 1;
                outbox.line("PING");
            }
        }
    }
}
