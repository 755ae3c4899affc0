//! The front ends, through which clients and operators reach a node.
//!
//! | Module | Serves |
//! |---|---|
//! | `grpc` | `tally.v1` for clients, and the port for other nodes |
//! | `nats` | The NATS client protocol, and JetStream's API |
//! | [`http`] | The API in JSON, and probes, metrics and the dashboard |
//!
//! A front end accepts connections, bounds the memory that they hold, and translates between its
//! protocol and the service. What an operation does, and who may ask for it, is left to the
//! service, so that it is the same on every port.
//!
//! gRPC and HTTP share `calls` for their headers and endings, and `capacity` for their bounds. The
//! other modules serve the command line too: [`json`] for settings, `views` and `reports` for
//! answers as JSON, `time` for times as text, and `tls` for the node's certificate.

mod calls;
pub(crate) mod capacity;
pub(crate) mod grpc;
pub mod http;
pub mod json;
pub(crate) mod nats;
pub(crate) mod reports;
pub(crate) mod time;
pub(crate) mod tls;
pub(crate) mod views;
