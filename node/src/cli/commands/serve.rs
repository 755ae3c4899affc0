//! A node's settings. A flag wins over its `TALLY_*` variable, and that over the configuration
//! file.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use clap::{CommandFactory, FromArgMatches, Parser, builder::BoolishValueParser};
use tallystream_core::stream::names;
use tracing::level_filters::LevelFilter;

use crate::{
    api::{json::nearest, tls::Tls},
    cli::{input, options::DEFAULT_LISTEN},
    raft::NodeId,
    server::ServeSettings,
    service::{NodeSettings, rights},
    storage::Sizes,
};

const DEFAULT_DATA_DIR: &str = "tally-data";
const DEFAULT_SCRUB_INTERVAL: Duration = Duration::from_secs(600);
const ADMIN_TOKEN_CHARS_MIN: usize = 20;

#[derive(Parser)]
pub struct Args {
    /// This node's number in --peers [default: 1 when alone]
    #[arg(long, env = "TALLY_ID", value_parser = clap::value_parser!(u64).range(1..))]
    id: Option<NodeId>,
    /// Where the node keeps its data [default: tally-data]
    #[arg(long, env = "TALLY_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The gRPC address for clients [default: 127.0.0.1:7420]
    #[arg(long, env = "TALLY_LISTEN", value_name = "ADDR")]
    listen: Option<String>,
    /// The address for other nodes [default: this node's entry in --peers]
    #[arg(long, env = "TALLY_PEER_LISTEN", value_name = "ADDR")]
    peer_listen: Option<String>,
    /// The --peer-listen addresses of the nodes, this one included; a new cluster has 1, 3 or 5
    #[arg(long, env = "TALLY_PEERS", value_name = "1=ADDR,2=ADDR,3=ADDR")]
    peers: Option<String>,
    /// A name that all nodes of the cluster share [default: tally]
    #[arg(long, env = "TALLY_CLUSTER_NAME", value_name = "NAME")]
    cluster_name: Option<String>,
    /// The address for probes, metrics and the dashboard [default: none]
    #[arg(long, env = "TALLY_HTTP_LISTEN", value_name = "ADDR")]
    http_listen: Option<String>,
    /// The address for NATS clients [default: none]
    #[arg(long, env = "TALLY_NATS_LISTEN", value_name = "ADDR")]
    nats_listen: Option<String>,
    /// Where NATS clients are told to find this node [default: --nats-listen; for 0.0.0.0, on its
    /// host in --peers]
    #[arg(long, env = "TALLY_NATS_ADVERTISE", value_name = "ADDR")]
    nats_advertise: Option<String>,
    /// This node's certificate, for TLS on all ports; `tally certs` makes one [default: no TLS]
    #[arg(long, env = "TALLY_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, env = "TALLY_TLS_KEY", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// The certificate that vouches for the nodes, and for nobody else
    #[arg(long, env = "TALLY_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Ask every caller for a token; the one in this file has all rights [default: no tokens]
    #[arg(long, env = "TALLY_ADMIN_TOKEN_FILE", value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    /// Listen beyond loopback even without TLS and tokens
    #[arg(long, env = "TALLY_INSECURE", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_name = "BOOL", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    insecure: Option<bool>,
    /// How much log to keep for followers that fall behind; beyond it they get a snapshot
    /// [default: 128MiB]
    #[arg(long, env = "TALLY_LOG_RETAIN", value_name = "SIZE", value_parser = input::bytes)]
    log_retain: Option<u64>,
    /// Memory for changes that await a checkpoint [default: 96MiB]
    #[arg(long, env = "TALLY_WRITE_BUFFER", value_name = "SIZE", value_parser = input::bytes)]
    write_buffer: Option<u64>,
    /// Memory for the data of streams with memory storage [default: 256MiB]
    #[arg(long, env = "TALLY_MEMORY_STORAGE", value_name = "SIZE", value_parser = input::bytes)]
    memory_storage: Option<u64>,
    /// The pause between two checks of all of the node's data [default: 10m]
    #[arg(long, env = "TALLY_SCRUB_INTERVAL", value_name = "DURATION", value_parser = input::positive_duration)]
    scrub_interval: Option<Duration>,
    /// off, error, warn or info [default: info]
    #[arg(long, env = "TALLY_LOG_LEVEL", value_name = "LEVEL")]
    log_level: Option<LevelFilter>,
    /// A TOML file whose keys are these flags
    #[arg(long, env = "TALLY_CONFIG", value_name = "FILE.toml")]
    config: Option<PathBuf>,
    /// Stop when standard input closes. `tally dev` starts its nodes so, and they do not outlive
    /// it.
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
}

impl Args {
    pub fn resolve(self) -> anyhow::Result<ServeSettings> {
        let file = match &self.config {
            Some(path) => read_file(path)?,
            None => from_flags([])?,
        };
        let (id, peer_listen) = (self.id.or(file.id), self.peer_listen.or(file.peer_listen));
        let (id, peers, peer_listen) = match self.peers.or(file.peers) {
            None => {
                let id = id.unwrap_or(1);
                (
                    id,
                    BTreeMap::from([(id, peer_listen.clone().unwrap_or_default())]),
                    peer_listen,
                )
            }
            Some(list) => {
                let peers = parse_peers(&list).context("invalid --peers")?;
                let only = peers.keys().next().copied().filter(|_| peers.len() == 1);
                let id = id
                    .or(only)
                    .context("--id must say which of the nodes in --peers this one is")?;
                let own = peers.get(&id).with_context(|| {
                    format!("--peers does not list this node, whose --id is {id}")
                })?;
                let peer_listen = peer_listen.unwrap_or_else(|| own.clone());
                (id, peers, Some(peer_listen))
            }
        };
        let cluster_name = self.cluster_name.or(file.cluster_name);
        if let Some(name) = &cluster_name {
            names::check_name("--cluster-name", name)?;
        }
        let sizes = Sizes {
            log_retain_bytes: self
                .log_retain
                .or(file.log_retain)
                .unwrap_or(Sizes::default().log_retain_bytes),
            write_buffer_bytes: self
                .write_buffer
                .or(file.write_buffer)
                .unwrap_or(Sizes::default().write_buffer_bytes),
            memory_storage_bytes: self
                .memory_storage
                .or(file.memory_storage)
                .unwrap_or(Sizes::default().memory_storage_bytes),
        };
        for (flag, bytes, least) in [
            (
                "--log-retain",
                sizes.log_retain_bytes,
                Sizes::LOG_RETAIN_BYTES_MIN,
            ),
            (
                "--write-buffer",
                sizes.write_buffer_bytes,
                Sizes::WRITE_BUFFER_BYTES_MIN,
            ),
        ] {
            ensure!(bytes >= least, "{flag} must be at least {}KiB", least >> 10);
        }
        let nats_listen = self.nats_listen.or(file.nats_listen);
        let nats_address = self.nats_advertise.or(file.nats_advertise);
        if let Some(address) = &nats_address {
            ensure!(
                nats_listen.is_some(),
                "--nats-advertise needs --nats-listen"
            );
            check_address(address).context("invalid --nats-advertise")?;
        }
        let tls = match (
            self.tls_cert.or(file.tls_cert),
            self.tls_key.or(file.tls_key),
            self.tls_ca.or(file.tls_ca),
        ) {
            (None, None, None) => None,
            (Some(cert), Some(key), Some(ca)) => Some(Tls::new(
                &input::read_text(&cert)?,
                &input::read_text(&key)?,
                &input::read_text(&ca)?,
            )?),
            _ => bail!("--tls-cert, --tls-key and --tls-ca go together"),
        };
        let admin_token = self
            .admin_token_file
            .or(file.admin_token_file)
            .as_deref()
            .map(input::read_token)
            .transpose()?;
        ensure!(
            admin_token
                .as_ref()
                .is_none_or(|token| token.len() >= ADMIN_TOKEN_CHARS_MIN),
            "the admin token must have at least {ADMIN_TOKEN_CHARS_MIN} characters; `tally certs` \
             makes one"
        );
        let data_dir = self
            .data_dir
            .or(file.data_dir)
            .unwrap_or_else(|| DEFAULT_DATA_DIR.into());
        Ok(ServeSettings {
            node: NodeSettings {
                id,
                peers,
                admin_token: admin_token.as_deref().map(rights::hash),
                nats_address: nats_address.unwrap_or_default(),
            },
            data_dir,
            cluster_name,
            sizes,
            scrub_interval: self
                .scrub_interval
                .or(file.scrub_interval)
                .unwrap_or(DEFAULT_SCRUB_INTERVAL),
            nats_listen,
            tls,
            insecure: self.insecure.or(file.insecure).unwrap_or(false),
            listen: self
                .listen
                .or(file.listen)
                .unwrap_or_else(|| DEFAULT_LISTEN.to_owned()),
            peer_listen,
            http_listen: self.http_listen.or(file.http_listen),
            log_level: self
                .log_level
                .or(file.log_level)
                .unwrap_or(LevelFilter::INFO),
            stop_with_stdin: self.stop_with_stdin,
        })
    }
}

/// Parses `flags` alone, without the environment.
fn from_flags(flags: impl IntoIterator<Item = String>) -> anyhow::Result<Args> {
    let command = Args::command()
        .no_binary_name(true)
        .mut_args(|arg| arg.env(None));
    let parsed = command
        .try_get_matches_from(flags)
        .and_then(|matches| Args::from_arg_matches(&matches));
    parsed.map_err(|error| {
        anyhow!(
            "{}",
            error
                .to_string()
                .lines()
                .next()
                .unwrap_or_default()
                .trim_start_matches("error: ")
        )
    })
}

/// Reads the file as flags, so that the two cannot come to differ in what they accept.
fn read_file(path: &Path) -> anyhow::Result<Args> {
    let text = input::read_text(path)?;
    let parse = || {
        ensure!(!text.trim().is_empty(), "it is empty");
        let command = Args::command();
        let settings = command
            .get_arguments()
            .filter(|arg| !arg.is_hide_set())
            .filter_map(clap::Arg::get_long);
        let known: Vec<_> = settings.filter(|flag| *flag != "config").collect();
        let mut flags = Vec::new();
        for (key, value) in text.parse::<toml::Table>()? {
            let flag = key.replace('_', "-");
            if !known.contains(&flag.as_str()) {
                bail!(
                    "unknown key {key:?}; the nearest is {:?}",
                    nearest(&flag, known).replace('-', "_")
                );
            }
            flags.push(format!(
                "--{flag}={}",
                flag_value(&value).with_context(|| format!("bad value for {key}"))?
            ));
        }
        from_flags(flags)
    };
    parse().with_context(|| format!("invalid configuration in {}", path.display()))
}

/// A list and a table are both ways to write `peers`.
fn flag_value(value: &toml::Value) -> anyhow::Result<String> {
    let parts: anyhow::Result<Vec<_>> = match value {
        toml::Value::String(text) => return Ok(text.clone()),
        toml::Value::Boolean(is_set) => return Ok(is_set.to_string()),
        toml::Value::Integer(number) => return Ok(number.to_string()),
        toml::Value::Array(items) => items.iter().map(flag_value).collect(),
        toml::Value::Table(table) => table
            .iter()
            .map(|(key, item)| Ok(format!("{key}={}", flag_value(item)?)))
            .collect(),
        other => bail!(
            "expected text, a whole number, true or false, not a {}",
            other.type_str()
        ),
    };
    Ok(parts?.join(","))
}

fn check_address(address: &str) -> anyhow::Result<()> {
    let authority = address.parse::<tonic::codegen::http::uri::Authority>().ok();
    ensure!(
        authority
            .is_some_and(|parsed| !parsed.host().is_empty()
                && parsed.port_u16().is_some_and(|port| port > 0)),
        "the address {address:?} is not of the form HOST:PORT"
    );
    Ok(())
}

fn parse_peers(list: &str) -> anyhow::Result<BTreeMap<NodeId, String>> {
    let (mut peers, mut addresses) = (BTreeMap::new(), BTreeSet::new());
    for peer in list.split(',') {
        let (id, address) = peer
            .split_once('=')
            .with_context(|| format!("{peer:?} is not of the form ID=HOST:PORT"))?;
        let (id, address) = (id.trim(), address.trim());
        let id = id
            .parse()
            .ok()
            .filter(|id| *id > 0)
            .with_context(|| format!("the id {id:?} is not a number from 1"))?;
        check_address(address)?;
        ensure!(
            addresses.insert(address),
            "the address {address} is listed twice"
        );
        ensure!(
            peers.insert(id, address.to_owned()).is_none(),
            "node {id} is listed twice"
        );
    }
    Ok(peers)
}
