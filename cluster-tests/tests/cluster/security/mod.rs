//! Tests of who may connect, and what each token may do.
//!
//! `walk` tries every RPC and HTTP route with each right. `tokens` covers revoking and indirect
//! access to a stream, `nats` covers the NATS port, and `tls` covers certificates and the peer
//! port.

mod nats;
mod tls;
mod tokens;
mod walk;
