//! The start of a connection: the server's `INFO`, TLS, and the client's token.

use std::{collections::BTreeMap, io, net::SocketAddr};

use bytes::BytesMut;
use serde_json::json;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use super::{
    jetstream,
    port::{LEADER_WAIT, Port, node_name},
    wire::parse::{LINE_BYTES_MAX, Op, PAYLOAD_BYTES_MAX, Parsed, parse},
};
use crate::{api::tls::HANDSHAKE_WAIT, raft::NodeId, service::rights::Caller};

/// Clients switch features on by the server's version. This one has counters and batched direct
/// gets.
const NATS_VERSION: &str = "2.12.0";
/// The complaint about a missing or wrong token. Clients know these words.
const UNAUTHORIZED: &str = "Authorization Violation";
/// The least room that a read from the socket is given.
pub const READ_BYTES_MIN: usize = 2 << 10;

/// The reading half of a socket, with or without TLS.
pub type Reader = Box<dyn AsyncRead + Send + Unpin>;
/// The writing half of a socket, with or without TLS.
pub type Writer = Box<dyn AsyncWrite + Send + Unpin>;

/// What `INFO` says about one connection.
pub struct Client {
    pub id: u64,
    pub local_address: SocketAddr,
    pub remote_address: SocketAddr,
}

/// The `INFO` line, without its line break. `addresses` has the NATS address of each member.
pub fn info_line(port: &Port, client: &Client, addresses: &BTreeMap<NodeId, String>) -> String {
    let mut info = json!({
        "server_id": format!("{}/{}", port.cluster_name, node_name(port.node_id)),
        "server_name": node_name(port.node_id),
        "version": NATS_VERSION,
        "tallystream": env!("CARGO_PKG_VERSION"),
        "proto": 1,
        "go": "",
        "host": client.local_address.ip().to_string(),
        "port": client.local_address.port(),
        "headers": true,
        "max_payload": PAYLOAD_BYTES_MAX,
        "jetstream": true,
        "api_lvl": jetstream::LEVEL,
        "client_id": client.id,
        "client_ip": client.remote_address.ip().to_string(),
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
        // "Lame duck mode" tells the client that this server is going away.
        info["ldm"] = true.into();
    }
    format!("INFO {info}")
}

/// Sends `info` in plain text and then starts TLS, which is the order that the protocol has.
pub async fn greet(port: &Port, mut socket: TcpStream, info: &str) -> io::Result<(Reader, Writer)> {
    let line = format!("{info}\r\n");
    timeout(HANDSHAKE_WAIT, socket.write_all(line.as_bytes())).await??;

    let Some(tls) = &port.tls else {
        let (reader, writer) = socket.into_split();
        return Ok((Box::new(reader), Box::new(writer)));
    };
    let (reader, writer) = tokio::io::split(tls.accept(socket).await?);
    Ok((Box::new(reader), Box::new(writer)))
}

/// Finds out who the client is. An error is the complaint with which the connection ends.
///
/// If the node asks for tokens, the first line has to be a `CONNECT` with one. That line is left in
/// `input`.
pub async fn identify(
    port: &Port,
    socket: &mut Reader,
    input: &mut BytesMut,
) -> Result<Caller, String> {
    let secret = if port.node.asks_for_tokens() {
        timeout(HANDSHAKE_WAIT, read_secret(socket, input))
            .await
            .map_err(|_| "Authentication Timeout")?
    } else {
        None
    };

    match port.node.identify(secret.as_deref(), LEADER_WAIT).await {
        Ok(caller) => Ok(caller),
        Err(error) if error.reason().is_denial() => Err(UNAUTHORIZED.to_owned()),
        Err(error) => Err(error.message),
    }
}

/// Reads the first line into `input`. If it is a `CONNECT`, returns its token or else its password.
async fn read_secret(socket: &mut Reader, input: &mut BytesMut) -> Option<String> {
    #[derive(serde::Deserialize)]
    struct Credentials {
        auth_token: Option<String>,
        pass: Option<String>,
    }

    while !input.contains(&b'\n') && input.len() <= LINE_BYTES_MAX {
        input.reserve(READ_BYTES_MIN);
        let count = socket.read_buf(input).await.ok()?;
        if count == 0 {
            return None;
        }
    }

    let Ok(Parsed::Whole(Op::Connect(options), _)) = parse(input) else {
        return None;
    };
    let Credentials { auth_token, pass } = serde_json::from_str(options).ok()?;
    match auth_token {
        Some(token) if !token.is_empty() => Some(token),
        _ => pass,
    }
}
