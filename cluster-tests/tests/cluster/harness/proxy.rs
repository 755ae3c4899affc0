//! A TCP proxy on loopback that can fall silent, as a broken network does. What it held back arrives when it heals.

use std::sync::{Arc, Mutex};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::watch,
};

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Open,
    NoAnswers,
    Cut,
}

pub struct Proxy {
    pub address: String,
    mode: watch::Sender<Mode>,
    trap: Trap,
}

/// Bytes at which a connection breaks, once.
type Trap = Arc<Mutex<Option<Vec<u8>>>>;

impl Proxy {
    /// It serves until the test's runtime ends.
    pub async fn to(target: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, (mode, modes)) = (
            listener.local_addr().unwrap().to_string(),
            watch::channel(Mode::Open),
        );
        let kept = mode.clone();
        let trap = Trap::default();
        let shared_trap = Arc::clone(&trap);
        tokio::spawn(async move {
            // It stays open after its handle is dropped.
            let _kept = kept;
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

    /// The next connection that carries `bytes` is closed in their place.
    pub fn break_at(&self, bytes: Vec<u8>) {
        *self.trap.lock().unwrap() = Some(bytes);
    }

    pub fn has_broken(&self) -> bool {
        self.trap.lock().unwrap().is_none()
    }

    pub fn cut(&self) {
        self.mode.send_replace(Mode::Cut);
    }

    /// Requests still get through.
    pub fn lose_answers(&self) {
        self.mode.send_replace(Mode::NoAnswers);
    }

    pub fn heal(&self) {
        self.mode.send_replace(Mode::Open);
    }
}

async fn connect(
    caller: TcpStream,
    target: String,
    modes: watch::Receiver<Mode>,
    trap: Trap,
) -> std::io::Result<()> {
    let callee = TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let ((requests, to_caller), (answers, to_callee)) = (caller.into_split(), callee.into_split());
    tokio::select! {
        ended = pass(requests, to_callee, modes.clone(), &trap, |mode| *mode != Mode::Cut) => ended,
        ended = pass(answers, to_caller, modes, &trap, |mode| *mode == Mode::Open) => ended,
    }
}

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
        if trap
            .lock()
            .unwrap()
            .take_if(|bytes| memchr::memmem::find(&buffer[..read], bytes).is_some())
            .is_some()
        {
            return Ok(());
        }
        to.write_all(&buffer[..read]).await?;
    }
}
