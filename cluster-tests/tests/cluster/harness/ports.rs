//! Ports that stay a cluster's own while its nodes stop and start.

use std::{
    net::{Ipv4Addr, TcpListener},
    sync::atomic::{AtomicU16, Ordering},
};

const BLOCK_PORTS: u16 = 24;
/// Below the ports that the system hands out to outgoing connections.
const BLOCKS: std::ops::Range<u16> = 900..1350;

/// A block of ports. Listening on its first keeps other tests, in any process, away from the rest.
pub struct Ports(TcpListener);

impl Ports {
    pub fn reserve() -> Self {
        let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok();
        // The other ports are not tried, and no block is used twice: a process that another test is spawning briefly
        // shares our sockets, and would keep them bound.
        static NEXT: AtomicU16 = AtomicU16::new(BLOCKS.start);
        let blocks = std::iter::repeat_with(|| NEXT.fetch_add(1, Ordering::Relaxed));
        Self(
            blocks
                .take_while(|block| BLOCKS.contains(block))
                .find_map(|block| bind(block * BLOCK_PORTS))
                .expect("free ports"),
        )
    }

    pub fn address(&self, nth: u64) -> String {
        assert!((1..BLOCK_PORTS.into()).contains(&nth));
        format!(
            "127.0.0.1:{}",
            u64::from(self.0.local_addr().unwrap().port()) + nth
        )
    }
}
