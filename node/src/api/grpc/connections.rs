//! Accepts clients' connections, up to a bound, and gives each an account of the memory for
//! requests.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{Stream, TryStreamExt};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Sleep, sleep},
};
use tonic::transport::server::{Connected, TcpIncoming};

use crate::{api::capacity::Capacity, budget::Account};

/// The most connections that are served.
pub const CONNECTIONS_MAX: usize = 4096;
/// This many more are kept for a moment, to be told why they are not served. Any beyond are closed
/// at once.
const TURNED_AWAY_MAX: usize = 256;
/// How long a connection that is turned away is kept.
const TURNED_AWAY_LIFE: Duration = Duration::from_secs(2);

/// A connection's account of memory, or `None` if the connection is turned away.
#[derive(Clone)]
pub struct Allowance(pub Option<Arc<Account>>);

/// A client's socket, with what its calls need to know about it.
pub struct Connection {
    socket: TcpStream,
    allowance: Allowance,
    /// For a connection that is turned away, the timer after which its reads fail.
    cutoff: Option<Pin<Box<Sleep>>>,
    /// The connection's place among those that are served, or those that are turned away.
    _permit: OwnedSemaphorePermit,
}

/// The sockets of `listener`. A server's own `tcp_nodelay` does not reach a listener that it is
/// handed, so that is set here.
pub fn incoming(listener: TcpListener) -> TcpIncoming {
    TcpIncoming::from(listener).with_nodelay(Some(true))
}

/// The connections of clients, without those that are closed at once.
pub fn accept(
    listener: TcpListener,
    capacity: Capacity,
) -> impl Stream<Item = io::Result<Connection>> {
    let limits = Limits {
        served: Arc::new(Semaphore::new(CONNECTIONS_MAX)),
        turned_away: Arc::new(Semaphore::new(TURNED_AWAY_MAX)),
    };
    incoming(listener).try_filter_map(move |socket| {
        let connection = limits.admit(socket, || capacity.account());
        std::future::ready(Ok(connection))
    })
}

/// The free places for connections of either kind.
struct Limits {
    served: Arc<Semaphore>,
    turned_away: Arc<Semaphore>,
}

impl Limits {
    /// Finds `socket` a place, if there is one. Only a connection that is served gets an account.
    fn admit(
        &self,
        socket: TcpStream,
        new_account: impl FnOnce() -> Arc<Account>,
    ) -> Option<Connection> {
        if let Ok(permit) = Arc::clone(&self.served).try_acquire_owned() {
            return Some(Connection {
                socket,
                allowance: Allowance(Some(new_account())),
                cutoff: None,
                _permit: permit,
            });
        }

        let permit = Arc::clone(&self.turned_away).try_acquire_owned().ok()?;
        Some(Connection {
            socket,
            allowance: Allowance(None),
            cutoff: Some(Box::pin(sleep(TURNED_AWAY_LIFE))),
            _permit: permit,
        })
    }
}

impl Connected for Connection {
    type ConnectInfo = Allowance;

    fn connect_info(&self) -> Allowance {
        self.allowance.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Some(cutoff) = &mut self.cutoff
            && cutoff.as_mut().poll(cx).is_ready()
        {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        Pin::new(&mut self.socket).poll_read(cx, into)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
