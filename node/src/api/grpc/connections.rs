//! Accepts clients' connections, up to a bound, and gives each its share of the memory for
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
use tonic::transport::server::Connected;

use crate::budget::{Account, Pool};

pub const CONNECTIONS_MAX: usize = 4096;
/// This many more are kept for a moment, to be told why they are not served. Any beyond are closed
/// at once.
const TURNED_AWAY_MAX: usize = 256;
const TURNED_AWAY_LIFE: Duration = Duration::from_secs(2);
/// The requests that a node is reading or working on. One connection gets less than a stream's
/// queue holds.
const REQUESTS_BYTES_MAX: usize = 128 << 20;
const CONNECTION_BYTES_MAX: usize = 24 << 20;

/// `None` for a connection that is turned away.
#[derive(Clone)]
pub struct Allowance(pub Option<Arc<Account>>);

pub struct Connection {
    socket: TcpStream,
    allowance: Allowance,
    end: Option<Pin<Box<Sleep>>>,
    _seat: OwnedSemaphorePermit,
}

pub fn accept(listener: TcpListener) -> impl Stream<Item = io::Result<Connection>> {
    let [seats, spare_seats] =
        [CONNECTIONS_MAX, TURNED_AWAY_MAX].map(|count| Arc::new(Semaphore::new(count)));
    let pool = Pool::new(REQUESTS_BYTES_MAX);
    super::incoming(listener).try_filter_map(move |socket| {
        let connection = match Arc::clone(&seats).try_acquire_owned() {
            Ok(_seat) => Some(Connection {
                socket,
                allowance: Allowance(Some(pool.account(CONNECTION_BYTES_MAX))),
                end: None,
                _seat,
            }),
            Err(_) => Arc::clone(&spare_seats)
                .try_acquire_owned()
                .ok()
                .map(|_seat| Connection {
                    socket,
                    allowance: Allowance(None),
                    end: Some(Box::pin(sleep(TURNED_AWAY_LIFE))),
                    _seat,
                }),
        };
        std::future::ready(Ok(connection))
    })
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
        if self
            .end
            .as_mut()
            .is_some_and(|end| end.as_mut().poll(cx).is_ready())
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
