//! Ports that stay reserved for a cluster while its nodes stop and start.

use std::{
    net::{Ipv4Addr, TcpListener},
    sync::atomic::{AtomicU16, Ordering},
};

/// The number of ports in a block. Block `n` begins at port `n * BLOCK_PORTS`.
const BLOCK_PORTS: u16 = 24;
/// The blocks that tests use. They lie below the ports that the system gives outgoing connections.
const BLOCKS: std::ops::Range<u16> = 900..1350;

/// A block of ports. Listening on its first keeps other tests, in any process, away from the rest.
pub struct Ports(TcpListener);

impl Ports {
    /// Takes the next block whose first port is free.
    pub fn reserve() -> Self {
        // The other ports are not tried, and no block is used twice. A process that another test
        // is spawning briefly shares this one's sockets, and would keep them bound.
        static NEXT: AtomicU16 = AtomicU16::new(BLOCKS.start);

        loop {
            let block = NEXT.fetch_add(1, Ordering::Relaxed);
            assert!(BLOCKS.contains(&block), "no block of ports is free");
            if let Ok(listener) = TcpListener::bind((Ipv4Addr::LOCALHOST, block * BLOCK_PORTS)) {
                return Self(listener);
            }
        }
    }

    /// The address of the block's `nth` port, counted from 1.
    pub fn address(&self, nth: u64) -> String {
        assert!((1..BLOCK_PORTS.into()).contains(&nth));
        let first_port = u64::from(self.0.local_addr().unwrap().port());
        format!("127.0.0.1:{}", first_port + nth)
    }
}
