//! The flags that many commands share: how to reach the cluster, and how fresh a read has to be.

use std::{path::PathBuf, time::Duration};

use tallystream_client::{Client, Options};

use super::input;

/// The port of [`DEFAULT_LISTEN`].
pub const DEFAULT_PORT: u16 = 7420;
/// Where a node listens for clients, and where commands look for one, unless a flag says otherwise.
pub const DEFAULT_LISTEN: &str = "127.0.0.1:7420";

// The flags that every command accepts.
#[derive(clap::Args)]
#[command(next_help_heading = "Client options")]
pub struct Global {
    /// The --listen addresses of one or more nodes [default: 127.0.0.1:7420]
    #[arg(
        long,
        short,
        global = true,
        env = "TALLY_SERVER",
        value_name = "ADDR,ADDR",
        value_delimiter = ','
    )]
    pub server: Vec<String>,
    /// Print one JSON value (a watch prints one per line)
    #[arg(long, global = true)]
    pub json: bool,
    /// How long to keep trying
    #[arg(
        long,
        global = true,
        env = "TALLY_TIMEOUT",
        default_value = "10s",
        value_parser = input::positive_duration
    )]
    pub timeout: Duration,
    /// Connect over TLS, to nodes for which this certificate vouches
    #[arg(long, global = true, env = "TALLY_TLS_CA", value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
    /// The token to send; other users of the machine can see a flag, so prefer the variable or
    /// --token-file
    #[arg(long, global = true, env = "TALLY_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A file with the token to send, unless --token is given
    #[arg(long, global = true, env = "TALLY_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl Global {
    /// The addresses of `--server`, or else the default one.
    pub fn servers(&self) -> Vec<String> {
        if self.server.is_empty() {
            vec![DEFAULT_LISTEN.to_owned()]
        } else {
            self.server.clone()
        }
    }

    /// A client of the cluster that the flags describe.
    pub fn client(&self) -> anyhow::Result<Client> {
        self.client_with(Options::default())
    }

    /// A client for large transfers. Its pings have to wait behind the data, so they get more time.
    pub fn bulk_client(&self) -> anyhow::Result<Client> {
        self.client_with(Options::default().ping_timeout(self.timeout))
    }

    fn client_with(&self, options: Options) -> anyhow::Result<Client> {
        let mut options = options.timeout(self.timeout);
        if let Some(path) = &self.tls_ca {
            options = options.tls_ca(input::read_text(path)?);
        }

        if let Some(token) = &self.token
            && !token.is_empty()
        {
            options = options.token(token.as_str());
        } else if let Some(path) = &self.token_file {
            options = options.token(input::read_token(path)?);
        }

        Ok(Client::with_options(self.servers(), &options)?)
    }

    /// A client of nodes that this command has started, which need neither TLS nor a token.
    pub fn local_client(&self, servers: &[String]) -> anyhow::Result<Client> {
        let options = Options::default().timeout(self.timeout);
        Ok(Client::with_options(servers, &options)?)
    }
}

/// The choice that every read has.
#[derive(clap::Args)]
pub struct Freshness {
    /// Let any replica answer from what it has, with or without a quorum
    #[arg(long)]
    stale: bool,
}

impl Freshness {
    /// A copy of `client` that reads as the flag asks.
    pub fn client(&self, client: &Client) -> Client {
        if self.stale {
            client.stale()
        } else {
            client.clone()
        }
    }
}
