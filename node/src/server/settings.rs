//! All that an operator has said about one node.

use std::{path::PathBuf, time::Duration};

use tracing::level_filters::LevelFilter;

use crate::{api::tls::Tls, service::NodeSettings, storage::Sizes};

pub struct ServeSettings {
    /// Its NATS address is empty unless one was given to advertise.
    pub node: NodeSettings,
    pub data_dir: PathBuf,
    /// `None` keeps the name that the directory has.
    pub cluster_name: Option<String>,
    pub sizes: Sizes,
    pub scrub_interval: Duration,
    pub listen: String,
    /// `None` for a node that is alone and was given no such address.
    pub peer_listen: Option<String>,
    pub http_listen: Option<String>,
    pub nats_listen: Option<String>,
    pub tls: Option<Tls>,
    pub insecure: bool,
    pub log_level: LevelFilter,
    pub stop_with_stdin: bool,
}
