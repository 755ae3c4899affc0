//! Accepts HTTP connections, within bounds that hold before anybody has shown a token.

use std::{pin::pin, sync::Arc, time::Duration};

use axum::{Router, http::Request, serve::Listener};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{self, AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tower::ServiceExt;

use crate::{
    api::{
        capacity::{Capacity, WATCHES_MAX},
        tls::Tls,
    },
    service::Node,
};

/// A connection beyond this many is closed at once.
const CONNECTIONS_MAX: usize = 1024;
/// The same with the API, where each watch takes a connection and has to leave room for others.
const API_CONNECTIONS_MAX: usize = CONNECTIONS_MAX + WATCHES_MAX;
/// How long a connection may take over a request's headers, or be idle.
const HEADERS_WAIT: Duration = Duration::from_secs(10);
/// The size of a connection's buffer, and so the limit on a request's headers.
const BUFFER_BYTES_MAX: usize = 64 << 10;
/// After this long a connection takes no further request. Its last answer has `HEADERS_WAIT` more,
/// or as long as it needs if it is to a caller of the API.
const LIFE_MAX: Duration = Duration::from_secs(300);
/// For how long a closed connection is still read. Unread bytes would reset it, and a client that
/// is still sending a body would then never see why that was refused.
const LINGER: Duration = Duration::from_secs(2);

/// What all connections of the port share.
pub struct Port {
    pub node: Arc<Node>,
    pub tls: Option<Tls>,
    pub router: Router,
    pub capacity: Capacity,
    pub has_api: bool,
}

impl Port {
    /// Serves each connection in a task of its own, until the node has retired and they have ended.
    pub async fn serve(self, mut listener: TcpListener) {
        let connections_max = if self.has_api {
            API_CONNECTIONS_MAX
        } else {
            CONNECTIONS_MAX
        };
        let port = Arc::new(self);
        let mut connections = JoinSet::new();
        loop {
            let (socket, _) = tokio::select! {
                accepted = Listener::accept(&mut listener) => accepted,
                () = port.node.retired() => break,
            };

            // Connections that have ended do not count.
            while connections.try_join_next().is_some() {}

            if connections.len() < connections_max {
                connections.spawn(Arc::clone(&port).serve_socket(socket));
            }
        }
        while connections.join_next().await.is_some() {}
    }

    async fn serve_socket(self: Arc<Self>, socket: TcpStream) {
        let _ = socket.set_nodelay(true);
        let Some(tls) = &self.tls else {
            return self.serve_and_linger(socket).await;
        };
        if let Ok(socket) = tls.accept(socket).await {
            self.serve_and_linger(socket).await;
        }
    }

    async fn serve_and_linger(&self, mut socket: impl AsyncRead + AsyncWrite + Unpin) {
        let has_closed_cleanly = self.serve_requests(&mut socket).await;
        if has_closed_cleanly && !self.node.is_retired() {
            let _ = timeout(LINGER, io::copy(&mut socket, &mut io::sink())).await;
        }
    }

    /// Answers requests until the connection ends, has reached [`LIFE_MAX`], or the node retires.
    /// Returns whether the client was told of the end.
    async fn serve_requests(&self, socket: impl AsyncRead + AsyncWrite + Unpin) -> bool {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEADERS_WAIT)
            .max_buf_size(BUFFER_BYTES_MAX);

        let account = self.capacity.account();
        let service = self.router.clone().map_request(|mut request: Request<_>| {
            request.extensions_mut().insert(Arc::clone(&account));
            request
        });
        let service = TowerToHyperService::new(service);
        let mut connection = pin!(http.serve_connection(TokioIo::new(socket), service));

        tokio::select! {
            ended = &mut connection => return ended.is_ok(),
            () = sleep(LIFE_MAX) => {}
            () = self.node.retired() => {}
        }
        connection.as_mut().graceful_shutdown();
        loop {
            if let Ok(ended) = timeout(HEADERS_WAIT, &mut connection).await {
                return ended.is_ok();
            }
            // Only a caller of the API whom the node has let in borrows from the account.
            if account.held() == 0 {
                return false;
            }
        }
    }
}
