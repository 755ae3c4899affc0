//! Accepts HTTP connections, within bounds that hold before anybody has shown a token.

use std::{convert::Infallible, pin::pin, time::Duration};

use axum::{Router, serve::Listener};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::timeout,
};

use crate::api::tls::Tls;

/// A connection beyond this many is closed at once.
const CONNECTIONS_MAX: usize = 1024;
/// How long a connection may take over a request's headers, or be idle.
const HEADERS_WAIT: Duration = Duration::from_secs(10);
/// The size of a connection's buffer, and so the limit on a request's headers.
const BUFFER_BYTES_MAX: usize = 64 << 10;
/// After this long a connection is closed, at the latest when its answer has had `HEADERS_WAIT`
/// more.
const LIFE_MAX: Duration = Duration::from_secs(300);

/// Serves each connection with `router`, in a task of its own.
pub async fn accept(mut listener: TcpListener, tls: Option<Tls>, router: Router) -> Infallible {
    let mut connections = JoinSet::new();
    loop {
        let (socket, _) = Listener::accept(&mut listener).await;

        // Connections that have ended do not count.
        while connections.try_join_next().is_some() {}

        if connections.len() < CONNECTIONS_MAX {
            connections.spawn(serve_socket(socket, tls.clone(), router.clone()));
        }
    }
}

async fn serve_socket(socket: TcpStream, tls: Option<Tls>, router: Router) {
    let Some(tls) = tls else {
        return serve_requests(socket, router).await;
    };
    if let Ok(socket) = tls.accept(socket).await {
        serve_requests(socket, router).await;
    }
}

/// Answers requests until the connection ends, fails, or has reached [`LIFE_MAX`].
async fn serve_requests(socket: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEADERS_WAIT)
        .max_buf_size(BUFFER_BYTES_MAX);
    let service = TowerToHyperService::new(router);
    let mut connection = pin!(http.serve_connection(TokioIo::new(socket), service));

    let has_ended = timeout(LIFE_MAX, &mut connection).await.is_ok();
    if !has_ended {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(HEADERS_WAIT, connection).await;
    }
}
