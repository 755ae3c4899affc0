//! A TCP proxy on loopback that can fall silent, as a broken network does. The bytes that it held
//! back arrive when it heals.

use std::sync::{Arc, Mutex};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::watch,
};

/// Which directions a proxy lets through.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    /// Requests and answers pass.
    Open,
    /// Requests pass, and answers are held back.
    NoAnswers,
    /// Everything is held back.
    Cut,
}

/// The handle by which a test controls a proxy.
pub struct Proxy {
    /// Where the proxy listens.
    pub address: String,
    mode: watch::Sender<Mode>,
    trap: Trap,
}

/// Bytes at which a connection breaks, once.
type Trap = Arc<Mutex<Option<Vec<u8>>>>;

impl Proxy {
    /// Starts a proxy in front of `target`. It serves until the test's runtime ends.
    pub async fn to(target: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (mode, modes) = watch::channel(Mode::Open);
        let trap = Trap::default();
        let shared_trap = Arc::clone(&trap);

        let mode_sender = mode.clone();
        tokio::spawn(async move {
            // Holding a sender keeps the proxy working after its handle is dropped.
            let _mode_sender = mode_sender;
            while let Ok((caller, _)) = listener.accept().await {
                tokio::spawn(connect(
                    caller,
                    target.clone(),
                    modes.clone(),
                    Arc::clone(&shared_trap),
                ));
            }
        });

        Self {
            address,
            mode,
            trap,
        }
    }

    /// Closes the next connection that carries `bytes`, instead of passing them on.
    pub fn break_at(&self, bytes: Vec<u8>) {
        *self.trap.lock().unwrap() = Some(bytes);
    }

    /// Whether the bytes given to [`Self::break_at`] have come.
    pub fn has_broken(&self) -> bool {
        self.trap.lock().unwrap().is_none()
    }

    /// Holds back the traffic in both directions.
    pub fn cut(&self) {
        self.mode.send_replace(Mode::Cut);
    }

    /// Holds back the answers. Requests still get through.
    pub fn lose_answers(&self) {
        self.mode.send_replace(Mode::NoAnswers);
    }

    pub fn heal(&self) {
        self.mode.send_replace(Mode::Open);
    }
}

/// Connects a caller to `target`, and passes bytes both ways until either direction ends.
async fn connect(
    caller: TcpStream,
    target: String,
    modes: watch::Receiver<Mode>,
    trap: Trap,
) -> std::io::Result<()> {
    let callee = TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let (requests, to_caller) = caller.into_split();
    let (answers, to_callee) = callee.into_split();

    let passes_requests = |mode: &Mode| *mode != Mode::Cut;
    let passes_answers = |mode: &Mode| *mode == Mode::Open;
    tokio::select! {
        ended = pass(requests, to_callee, modes.clone(), &trap, passes_requests) => ended,
        ended = pass(answers, to_caller, modes, &trap, passes_answers) => ended,
    }
}

/// Copies bytes in one direction, and holds them back while the mode is not `is_open`.
async fn pass(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    mut modes: watch::Receiver<Mode>,
    trap: &Trap,
    is_open: fn(&Mode) -> bool,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let read = from.read(&mut buffer).await?;
        if modes.wait_for(is_open).await.is_err() || read == 0 {
            return Ok(());
        }

        let is_in_chunk =
            |bytes: &mut Vec<u8>| memchr::memmem::find(&buffer[..read], bytes).is_some();
        let is_trapped = trap.lock().unwrap().take_if(is_in_chunk).is_some();
        if is_trapped {
            return Ok(());
        }
        to.write_all(&buffer[..read]).await?;
    }
}
