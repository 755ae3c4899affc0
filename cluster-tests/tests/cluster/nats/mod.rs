//! The NATS port.

mod clients;
mod deliveries;
mod protocol;
mod requests;
