//! The bytes of the NATS client protocol.
//!
//! [`parse`] reads a client's operations, and [`headers`] reads and writes a message's headers.
//! Neither does I/O or keeps any state. `laws` says what holds for any input, and is checked by the
//! tests and by a fuzz target.

pub mod headers;
#[cfg(any(test, feature = "fuzz"))]
pub mod laws;
pub mod parse;
#[cfg(test)]
mod tests;
