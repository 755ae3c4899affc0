//! Accepts HTTP connections, within bounds that hold before anybody has shown a token.

use std::{convert::Infallible, time::Duration};

use axum::{Router, serve::Listener};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    task::JoinSet,
    time::timeout,
};

use crate::api::tls::Tls;

const CONNECTIONS_MAX: usize = 1024;
/// How long a connection may take over a request's headers, or be idle.
const HEADERS_WAIT: Duration = Duration::from_secs(10);
const BUFFER_BYTES_MAX: usize = 64 << 10;
/// After this long a connection is closed, at the latest when its answer has had `HEADERS_WAIT`
/// more.
const LIFE_MAX: Duration = Duration::from_secs(300);

pub async fn accept(mut listener: TcpListener, tls: Option<Tls>, router: Router) -> Infallible {
    let mut connections = JoinSet::new();
    loop {
        let (socket, _) = Listener::accept(&mut listener).await;
        while connections.try_join_next().is_some() {}
        let (tls, router) = (tls.clone(), router.clone());
        if connections.len() < CONNECTIONS_MAX {
            connections.spawn(async move {
                match tls {
                    Some(tls) => serve(tls.accept(socket).await.ok()?, router).await,
                    None => serve(socket, router).await,
                }
            });
        }
    }
}

async fn serve(socket: impl AsyncRead + AsyncWrite + Unpin, router: Router) -> Option<()> {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEADERS_WAIT)
        .max_buf_size(BUFFER_BYTES_MAX);
    let mut connection = std::pin::pin!(
        http.serve_connection(TokioIo::new(socket), TowerToHyperService::new(router))
    );
    if let Ok(ended) = timeout(LIFE_MAX, &mut connection).await {
        return ended.ok();
    }
    connection.as_mut().graceful_shutdown();
    timeout(HEADERS_WAIT, connection).await.ok()?.ok()
}
