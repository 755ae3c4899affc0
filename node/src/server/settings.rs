//! All that an operator has said about one node.

use std::{path::PathBuf, time::Duration};

use tracing::level_filters::LevelFilter;

use crate::{
    api::{http::ApiSettings, tls::Tls},
    service::NodeSettings,
    storage::Sizes,
};

/// The settings of `tally serve`.
pub struct ServeSettings {
    /// The settings that the service needs. Their NATS address is empty unless one was given to
    /// advertise.
    pub node: NodeSettings,
    pub data_dir: PathBuf,
    /// `None` keeps the name that the directory has.
    pub cluster_name: Option<String>,
    pub sizes: Sizes,
    /// The pause between two passes of the scrub.
    pub scrub_interval: Duration,
    /// The address for gRPC clients.
    pub listen: String,
    /// The address for peers. `None` for a node that is alone and was given no such address.
    pub peer_listen: Option<String>,
    pub http_listen: Option<String>,
    /// `None` leaves the HTTP port read-only.
    pub http_api: Option<ApiSettings>,
    pub nats_listen: Option<String>,
    pub tls: Option<Tls>,
    /// Whether the node may listen beyond loopback without TLS and tokens.
    pub insecure: bool,
    pub log_level: LevelFilter,
    /// Whether the node stops when its standard input is closed.
    pub stop_with_stdin: bool,
}
