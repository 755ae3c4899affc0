//! The bytes of the NATS client protocol.

pub mod headers;
#[cfg(any(test, feature = "fuzz"))]
pub mod laws;
pub mod parse;
#[cfg(test)]
mod tests;
