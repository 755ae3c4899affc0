//! `tally certs`: a certificate authority for one cluster, a certificate for each node, and the
//! admin token.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use serde_json::json;
use tokio_rustls::rustls::pki_types::ServerName;

use crate::{
    api::tls::Tls,
    cli::{input, output::Output},
    environment::Environment,
    service::rights,
};

/// The unit in which the lives of certificates are given.
const DAY: Duration = Duration::from_secs(24 * 3600);
/// How long the authority's certificate lasts.
const CA_DAYS: u32 = 20 * 365;
/// Every node's certificate has these hosts too, so that the node can be called from its own
/// machine.
const LOCAL_HOSTS: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

#[derive(clap::Args)]
pub struct Args {
    /// The folder for the files. A CA and an admin token that are there already are kept
    dir: PathBuf,
    /// Each node's id, with every name and address by which it is called
    #[arg(required = true, value_name = "ID=HOST,HOST", value_parser = parse_node)]
    nodes: Vec<(u64, Vec<String>)>,
    /// How long the nodes' certificates last
    #[arg(
        long,
        default_value = "1825",
        value_parser = clap::value_parser!(u32).range(1..=i64::from(CA_DAYS))
    )]
    days: u32,
    /// Replace certificates that these nodes have already
    #[arg(long)]
    renew: bool,
}

/// The name and the contents of a file that is yet to be written.
type NewFile = (String, String);

/// The certificate authority that signs the nodes' certificates.
struct Authority {
    /// Its own certificate, in PEM.
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    /// Reads the authority in `dir`. If there is none, it makes one and adds that to `files`.
    fn read_or_create(dir: &Path, files: &mut Vec<NewFile>) -> anyhow::Result<Self> {
        let mut params = certificate_params("Tallystream cluster CA", Vec::new(), CA_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];

        let certificate_path = dir.join("ca.pem");
        let key_path = dir.join("ca.key");
        let key;
        let certificate;
        if certificate_path.exists() || key_path.exists() {
            let parsed = KeyPair::from_pem(&input::read_text(&key_path)?);
            key = parsed.ok().context("ca.key holds no private key")?;
            certificate = input::read_text(&certificate_path)?;
        } else {
            key = KeyPair::generate()?;
            certificate = params.self_signed(&key)?.pem();
            files.push(("ca.key".to_owned(), key.serialize_pem()));
            files.push(("ca.pem".to_owned(), certificate.clone()));
        }

        let issuer = Issuer::new(params, key);
        Ok(Self {
            certificate,
            issuer,
        })
    }

    /// Makes a key and a certificate for a node, and checks that a node could start with them.
    fn issue(&self, id: u64, hosts: &[String], days: u32) -> anyhow::Result<[NewFile; 2]> {
        let mut params = certificate_params(&format!("node-{id}"), hosts.to_vec(), days)?;
        params.extended_key_usages = vec![
            ExtendedKeyUsagePurpose::ServerAuth,
            ExtendedKeyUsagePurpose::ClientAuth,
        ];
        params.use_authority_key_identifier_extension = true;

        let key_pair = KeyPair::generate()?;
        let certificate = params.signed_by(&key_pair, &self.issuer)?.pem();
        let key = key_pair.serialize_pem();
        ensure!(
            Tls::new(&certificate, &key, &self.certificate).is_ok(),
            "ca.pem and ca.key are not a pair that this command has made"
        );

        Ok([
            (format!("node-{id}.key"), key),
            (format!("node-{id}.pem"), certificate),
        ])
    }
}

pub fn run(args: &Args, output: Output) -> anyhow::Result<()> {
    let dir = &args.dir;
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    for (id, _) in &args.nodes {
        let path = dir.join(format!("node-{id}.pem"));
        ensure!(
            args.renew || !path.exists(),
            "{} exists; --renew replaces it",
            path.display()
        );
    }

    // No file is written until all have been made.
    let mut files = Vec::new();
    let authority = Authority::read_or_create(dir, &mut files)?;
    if !dir.join("admin.token").exists() {
        files.push(("admin.token".to_owned(), rights::new_secret()? + "\n"));
    }
    for (id, hosts) in &args.nodes {
        files.extend(authority.issue(*id, hosts, args.days)?);
    }

    for (name, contents) in &files {
        write_file(dir, name, contents)?;
    }

    let names: Vec<_> = files.into_iter().map(|(name, _)| name).collect();
    let json = json!({ "dir": dir.display().to_string(), "files": names });
    let text = format!(
        "Wrote {} in {}.\nA node needs its own two files, ca.pem and admin.token; a client needs \
         ca.pem. Keep ca.key off the nodes.",
        names.join(", "),
        dir.display()
    );
    output.show(json, text)
}

/// Parses `ID=HOST,HOST`, and adds the [`LOCAL_HOSTS`].
fn parse_node(text: &str) -> Result<(u64, Vec<String>), String> {
    let malformed =
        "expected a node's id, and its hosts without a port, as in 1=db1.example.com,10.0.0.1";
    let (id, hosts) = text.split_once('=').ok_or(malformed)?;
    let id: u64 = id.parse().map_err(|_| malformed)?;
    let are_hosts_valid = hosts
        .split(',')
        .all(|host| ServerName::try_from(host).is_ok());
    if id == 0 || !are_hosts_valid {
        return Err(malformed.to_owned());
    }

    let hosts = hosts.split(',').chain(LOCAL_HOSTS).map(str::to_owned);
    Ok((id, hosts.collect()))
}

/// Describes a certificate for `hosts` that lasts for `days` from the present.
fn certificate_params(
    name: &str,
    hosts: Vec<String>,
    days: u32,
) -> anyhow::Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, name);

    let since_1970 = Duration::from_nanos(Environment::of_system().now().0);
    let now = rcgen::date_time_ymd(1970, 1, 1) + since_1970;
    // It is valid from a day ago, because clocks differ.
    params.not_before = now - DAY;
    params.not_after = now + DAY * days;
    Ok(params)
}

/// Writes a file. A new one is readable only by its owner, unless it is a certificate.
fn write_file(dir: &Path, name: &str, contents: &str) -> anyhow::Result<()> {
    let path = dir.join(name);
    let unwritable = || format!("cannot write {}", path.display());
    let mode = if name.ends_with(".pem") { 0o644 } else { 0o600 };

    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(mode);
    let mut file = options.open(&path).with_context(unwritable)?;
    file.write_all(contents.as_bytes()).with_context(unwritable)
}
