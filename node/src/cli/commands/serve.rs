//! `tally serve`: works out a node's settings, with which `server` then runs the node.
//!
//! A flag wins over its `TALLY_*` variable, and the variable wins over the configuration file.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use clap::{CommandFactory, FromArgMatches, Parser, builder::BoolishValueParser};
use tallystream_core::stream::names;
use tonic::codegen::http::uri::Authority;
use tracing::level_filters::LevelFilter;

use crate::{
    api::{http::ApiSettings, json::nearest, tls::Tls},
    cli::{input, options::DEFAULT_LISTEN},
    raft::NodeId,
    server::ServeSettings,
    service::{NodeSettings, rights},
    storage::Sizes,
};

/// Where a node keeps its data, unless `--data-dir` is given.
const DEFAULT_DATA_DIR: &str = "tally-data";
/// The pause between two scrubs, unless `--scrub-interval` is given.
const DEFAULT_SCRUB_INTERVAL: Duration = Duration::from_secs(600);
/// The length of the shortest admin token that is accepted.
const ADMIN_TOKEN_CHARS_MIN: usize = 20;

#[derive(Parser)]
pub struct Args {
    /// This node's number in --peers [default: 1 when alone]
    #[arg(long, env = "TALLY_ID", value_parser = clap::value_parser!(u64).range(1..))]
    id: Option<u64>,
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
    /// Also serve the API in JSON there, which can change data
    #[arg(
        long,
        env = "TALLY_HTTP_API",
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "true"
    )]
    #[arg(
        value_name = "BOOL",
        value_parser = BoolishValueParser::new(),
        hide_possible_values = true
    )]
    http_api: Option<bool>,
    /// Further host names under which that API is called, if the node has neither TLS nor tokens
    #[arg(long, env = "TALLY_HTTP_HOSTS", value_name = "NAME,NAME")]
    http_hosts: Option<String>,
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
    #[arg(
        long,
        env = "TALLY_INSECURE",
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "true"
    )]
    #[arg(
        value_name = "BOOL",
        value_parser = BoolishValueParser::new(),
        hide_possible_values = true
    )]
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
    #[arg(
        long,
        env = "TALLY_SCRUB_INTERVAL",
        value_name = "DURATION",
        value_parser = input::positive_duration
    )]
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

/// A node's place among its peers.
struct Peering {
    id: NodeId,
    /// The peer address of each node, this one included.
    peers: BTreeMap<NodeId, String>,
    /// Where it listens for the others. A node that is alone need not listen.
    listen: Option<String>,
}

impl Args {
    /// Adds the configuration file and the defaults to the flags, and checks the result.
    pub fn resolve(self) -> anyhow::Result<ServeSettings> {
        let file = match &self.config {
            Some(path) => read_file(path)?,
            None => from_flags([])?,
        };
        self.or(file).into_settings()
    }

    /// Takes each setting that `self` lacks from `file`.
    fn or(self, file: Self) -> Self {
        Self {
            id: self.id.or(file.id),
            data_dir: self.data_dir.or(file.data_dir),
            listen: self.listen.or(file.listen),
            peer_listen: self.peer_listen.or(file.peer_listen),
            peers: self.peers.or(file.peers),
            cluster_name: self.cluster_name.or(file.cluster_name),
            http_listen: self.http_listen.or(file.http_listen),
            http_api: self.http_api.or(file.http_api),
            http_hosts: self.http_hosts.or(file.http_hosts),
            nats_listen: self.nats_listen.or(file.nats_listen),
            nats_advertise: self.nats_advertise.or(file.nats_advertise),
            tls_cert: self.tls_cert.or(file.tls_cert),
            tls_key: self.tls_key.or(file.tls_key),
            tls_ca: self.tls_ca.or(file.tls_ca),
            admin_token_file: self.admin_token_file.or(file.admin_token_file),
            insecure: self.insecure.or(file.insecure),
            log_retain: self.log_retain.or(file.log_retain),
            write_buffer: self.write_buffer.or(file.write_buffer),
            memory_storage: self.memory_storage.or(file.memory_storage),
            scrub_interval: self.scrub_interval.or(file.scrub_interval),
            log_level: self.log_level.or(file.log_level),
            config: self.config,
            stop_with_stdin: self.stop_with_stdin,
        }
    }

    fn into_settings(self) -> anyhow::Result<ServeSettings> {
        let peering = self.peering()?;
        if let Some(name) = &self.cluster_name {
            names::check_name("--cluster-name", name)?;
        }
        let sizes = self.sizes()?;
        if let Some(address) = &self.nats_advertise {
            ensure!(
                self.nats_listen.is_some(),
                "--nats-advertise needs --nats-listen"
            );
            check_address(address).context("invalid --nats-advertise")?;
        }
        let tls = self.tls()?;
        let admin_token = self.admin_token()?;
        let is_guarded = tls.is_some() || admin_token.is_some();
        let http_api = self.http_api(&peering, is_guarded)?;

        Ok(ServeSettings {
            node: NodeSettings {
                id: peering.id,
                peers: peering.peers,
                admin_token: admin_token.as_deref().map(rights::hash),
                nats_address: self.nats_advertise.unwrap_or_default(),
            },
            data_dir: self.data_dir.unwrap_or_else(|| DEFAULT_DATA_DIR.into()),
            cluster_name: self.cluster_name,
            sizes,
            scrub_interval: self.scrub_interval.unwrap_or(DEFAULT_SCRUB_INTERVAL),
            nats_listen: self.nats_listen,
            tls,
            insecure: self.insecure.unwrap_or(false),
            listen: self.listen.unwrap_or_else(|| DEFAULT_LISTEN.to_owned()),
            peer_listen: peering.listen,
            http_listen: self.http_listen,
            http_api,
            log_level: self.log_level.unwrap_or(LevelFilter::INFO),
            stop_with_stdin: self.stop_with_stdin,
        })
    }

    fn peering(&self) -> anyhow::Result<Peering> {
        let given_id = self.id.map(NodeId);
        let Some(list) = &self.peers else {
            // The node is alone.
            let id = given_id.unwrap_or(NodeId(1));
            let listen = self.peer_listen.clone();
            let peers = BTreeMap::from([(id, listen.clone().unwrap_or_default())]);
            return Ok(Peering { id, peers, listen });
        };

        let peers = parse_peers(list).context("invalid --peers")?;
        let id = match (given_id, peers.keys().next()) {
            (Some(id), _) => id,
            (None, Some(only_id)) if peers.len() == 1 => *only_id,
            (None, _) => bail!("--id must say which of the nodes in --peers this one is"),
        };
        let Some(listed_address) = peers.get(&id) else {
            bail!("--peers does not list this node, whose --id is {id}");
        };

        let address = self.peer_listen.as_ref().unwrap_or(listed_address);
        let listen = Some(address.clone());
        Ok(Peering { id, peers, listen })
    }

    /// The settings of the HTTP API, if it is on. A node `is_guarded` if it has TLS or tokens.
    fn http_api(&self, peering: &Peering, is_guarded: bool) -> anyhow::Result<Option<ApiSettings>> {
        if self.http_api != Some(true) {
            return Ok(None);
        }
        let listen = self
            .http_listen
            .as_ref()
            .context("--http-api needs --http-listen")?;

        let own_addresses = [listen].into_iter().chain(peering.peers.values());
        let mut hosts: Vec<_> = own_addresses
            .filter_map(|address| Some(address.parse::<Authority>().ok()?.host().to_owned()))
            .collect();
        for name in self.http_hosts.iter().flat_map(|list| list.split(',')) {
            let name = name.trim();
            let is_name = |parsed: Authority| parsed.host() == name && !name.contains('*');
            ensure!(
                name.parse().is_ok_and(is_name),
                "invalid --http-hosts: {name:?} is not a host name; give it without a scheme, a \
                 port or a wildcard"
            );
            hosts.push(name.to_owned());
        }
        Ok(Some(ApiSettings {
            hosts: (!is_guarded).then_some(hosts),
        }))
    }

    fn sizes(&self) -> anyhow::Result<Sizes> {
        let defaults = Sizes::default();
        let log_retain_bytes = self.log_retain.unwrap_or(defaults.log_retain_bytes);
        let write_buffer_bytes = self.write_buffer.unwrap_or(defaults.write_buffer_bytes);
        let memory_storage_bytes = self.memory_storage.unwrap_or(defaults.memory_storage_bytes);

        check_size(
            "--log-retain",
            log_retain_bytes,
            Sizes::LOG_RETAIN_BYTES_MIN,
        )?;
        check_size(
            "--write-buffer",
            write_buffer_bytes,
            Sizes::WRITE_BUFFER_BYTES_MIN,
        )?;
        Ok(Sizes {
            log_retain_bytes,
            write_buffer_bytes,
            memory_storage_bytes,
        })
    }

    fn tls(&self) -> anyhow::Result<Option<Tls>> {
        match (&self.tls_cert, &self.tls_key, &self.tls_ca) {
            (None, None, None) => Ok(None),
            (Some(cert), Some(key), Some(ca)) => {
                let cert = input::read_text(cert)?;
                let key = input::read_text(key)?;
                let ca = input::read_text(ca)?;
                Ok(Some(Tls::new(&cert, &key, &ca)?))
            }
            _ => bail!("--tls-cert, --tls-key and --tls-ca go together"),
        }
    }

    fn admin_token(&self) -> anyhow::Result<Option<String>> {
        let Some(path) = &self.admin_token_file else {
            return Ok(None);
        };

        let token = input::read_token(path)?;
        ensure!(
            token.len() >= ADMIN_TOKEN_CHARS_MIN,
            "the admin token must have at least {ADMIN_TOKEN_CHARS_MIN} characters; `tally certs` \
             makes one"
        );
        Ok(Some(token))
    }
}

/// Parses `flags` alone, without the environment.
fn from_flags(flags: impl IntoIterator<Item = String>) -> anyhow::Result<Args> {
    let command = Args::command()
        .no_binary_name(true)
        .mut_args(|arg| arg.env(None));
    let matches = command.try_get_matches_from(flags).map_err(without_usage)?;
    Args::from_arg_matches(&matches).map_err(without_usage)
}

/// Keeps only the first line of an error of clap. The rest is advice about the command line.
fn without_usage(error: clap::Error) -> anyhow::Error {
    let text = error.to_string();
    let first_line = text.lines().next().unwrap_or_default();
    anyhow!("{}", first_line.trim_start_matches("error: "))
}

fn read_file(path: &Path) -> anyhow::Result<Args> {
    let text = input::read_text(path)?;
    parse_file(&text).with_context(|| format!("invalid configuration in {}", path.display()))
}

/// Turns the keys of a configuration file into flags and parses those, so that files and flags
/// cannot come to differ in what they accept.
fn parse_file(text: &str) -> anyhow::Result<Args> {
    ensure!(!text.trim().is_empty(), "it is empty");

    let command = Args::command();
    let allowed_flags: Vec<_> = command
        .get_arguments()
        .filter(|arg| !arg.is_hide_set())
        .filter_map(clap::Arg::get_long)
        .filter(|flag| *flag != "config")
        .collect();

    let mut flags = Vec::new();
    for (key, value) in text.parse::<toml::Table>()? {
        let flag = key.replace('_', "-");
        if !allowed_flags.contains(&flag.as_str()) {
            let nearest_key = nearest(&flag, allowed_flags).replace('-', "_");
            bail!("unknown key {key:?}; the nearest is {nearest_key:?}");
        }
        let value = flag_value(&value).with_context(|| format!("bad value for {key}"))?;
        flags.push(format!("--{flag}={value}"));
    }
    from_flags(flags)
}

/// Writes a value of the file as a flag takes it. A list and a table are both ways to give `peers`.
fn flag_value(value: &toml::Value) -> anyhow::Result<String> {
    match value {
        toml::Value::String(text) => Ok(text.clone()),
        toml::Value::Boolean(is_set) => Ok(is_set.to_string()),
        toml::Value::Integer(number) => Ok(number.to_string()),
        toml::Value::Array(items) => {
            let parts: anyhow::Result<Vec<_>> = items.iter().map(flag_value).collect();
            Ok(parts?.join(","))
        }
        toml::Value::Table(table) => {
            let mut parts = Vec::new();
            for (key, item) in table {
                parts.push(format!("{key}={}", flag_value(item)?));
            }
            Ok(parts.join(","))
        }
        other => bail!(
            "expected text, a whole number, true or false, not a {}",
            other.type_str()
        ),
    }
}

fn check_size(flag: &str, bytes: u64, bytes_min: u64) -> anyhow::Result<()> {
    let kib_min = bytes_min >> 10;
    ensure!(bytes >= bytes_min, "{flag} must be at least {kib_min}KiB");
    Ok(())
}

fn check_address(address: &str) -> anyhow::Result<()> {
    let is_valid = address.parse::<Authority>().is_ok_and(|parsed| {
        let has_port = parsed.port_u16().is_some_and(|port| port > 0);
        !parsed.host().is_empty() && has_port
    });
    ensure!(
        is_valid,
        "the address {address:?} is not of the form HOST:PORT"
    );
    Ok(())
}

/// Parses the value of `--peers`, in which no id and no address may come twice.
fn parse_peers(list: &str) -> anyhow::Result<BTreeMap<NodeId, String>> {
    let mut peers = BTreeMap::new();
    let mut addresses = BTreeSet::new();
    for peer in list.split(',') {
        let (id, address) = parse_peer(peer)?;
        let is_new_address = addresses.insert(address);
        ensure!(is_new_address, "the address {address} is listed twice");
        let is_new_id = peers.insert(id, address.to_owned()).is_none();
        ensure!(is_new_id, "node {id} is listed twice");
    }
    Ok(peers)
}

fn parse_peer(peer: &str) -> anyhow::Result<(NodeId, &str)> {
    let Some((id, address)) = peer.split_once('=') else {
        bail!("{peer:?} is not of the form ID=HOST:PORT");
    };

    let id = id.trim();
    let id = match id.parse() {
        Ok(number @ 1..) => NodeId(number),
        _ => bail!("the id {id:?} is not a number from 1"),
    };
    let address = address.trim();
    check_address(address)?;
    Ok((id, address))
}
