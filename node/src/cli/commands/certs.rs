//! `tally certs`: a certificate authority for one cluster, a certificate for each node, and the
//! admin token.

use std::{
    fs::{
        File, {self},
    },
    io::Write,
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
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

const DAY: Duration = Duration::from_secs(24 * 3600);
const CA_DAYS: u32 = 20 * 365;
/// So that a node can be called from its own machine.
const LOCAL_HOSTS: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

#[derive(clap::Args)]
pub struct Args {
    /// The folder for the files. A CA and an admin token that are there already are kept
    dir: PathBuf,
    /// Each node's id, with every name and address by which it is called
    #[arg(required = true, value_name = "ID=HOST,HOST", value_parser = node)]
    nodes: Vec<(u64, Vec<String>)>,
    /// How long the nodes' certificates last
    #[arg(long, default_value = "1825", value_parser = clap::value_parser!(u32).range(1..=i64::from(CA_DAYS)))]
    days: u32,
    /// Replace certificates that these nodes have already
    #[arg(long)]
    renew: bool,
}

fn node(text: &str) -> Result<(u64, Vec<String>), String> {
    let malformed =
        "expected a node's id, and its hosts without a port, as in 1=db1.example.com,10.0.0.1";
    let (id, hosts) = text.split_once('=').ok_or(malformed)?;
    let are_hosts = hosts
        .split(',')
        .all(|host| ServerName::try_from(host).is_ok());
    let id = id
        .parse()
        .ok()
        .filter(|id| *id > 0 && are_hosts)
        .ok_or(malformed)?;
    Ok((
        id,
        hosts
            .split(',')
            .chain(LOCAL_HOSTS)
            .map(str::to_owned)
            .collect(),
    ))
}

fn params(name: &str, hosts: Vec<String>, days: u32) -> anyhow::Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, name);
    let now =
        rcgen::date_time_ymd(1970, 1, 1) + Duration::from_nanos(Environment::of_system().now().0);
    // Clocks differ.
    (params.not_before, params.not_after) = (now - DAY, now + DAY * days);
    Ok(params)
}

pub fn run(
    Args {
        dir,
        nodes,
        days,
        renew,
    }: &Args,
    output: Output,
) -> anyhow::Result<()> {
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    for path in nodes
        .iter()
        .map(|(id, _)| dir.join(format!("node-{id}.pem")))
    {
        ensure!(
            *renew || !path.exists(),
            "{} exists; --renew replaces it",
            path.display()
        );
    }
    let mut files = Vec::new();
    let mut authority = params("Tallystream cluster CA", Vec::new(), CA_DAYS)?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let (ca, ca_key) = if dir.join("ca.pem").exists() || dir.join("ca.key").exists() {
        let key = KeyPair::from_pem(&input::read_text(&dir.join("ca.key"))?)
            .ok()
            .context("ca.key holds no private key")?;
        (input::read_text(&dir.join("ca.pem"))?, key)
    } else {
        let key = KeyPair::generate()?;
        let ca = authority.self_signed(&key)?.pem();
        files.extend([
            ("ca.key".to_owned(), key.serialize_pem()),
            ("ca.pem".to_owned(), ca.clone()),
        ]);
        (ca, key)
    };
    if !dir.join("admin.token").exists() {
        files.push(("admin.token".to_owned(), rights::new_secret()? + "\n"));
    }
    let issuer = Issuer::new(authority, ca_key);
    for (id, hosts) in nodes {
        let (mut node, key) = (
            params(&format!("node-{id}"), hosts.clone(), *days)?,
            KeyPair::generate()?,
        );
        node.extended_key_usages = vec![
            ExtendedKeyUsagePurpose::ServerAuth,
            ExtendedKeyUsagePurpose::ClientAuth,
        ];
        node.use_authority_key_identifier_extension = true;
        let (cert, key) = (node.signed_by(&key, &issuer)?.pem(), key.serialize_pem());
        Tls::new(&cert, &key, &ca)
            .ok()
            .context("ca.pem and ca.key are not a pair that this command has made")?;
        files.extend([
            (format!("node-{id}.key"), key),
            (format!("node-{id}.pem"), cert),
        ]);
    }
    for (name, contents) in &files {
        let (path, mode) = (
            dir.join(name),
            if name.ends_with(".pem") { 0o644 } else { 0o600 },
        );
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(mode)
            .open(&path);
        file.and_then(|mut file| file.write_all(contents.as_bytes()))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let names: Vec<_> = files.into_iter().map(|(name, _)| name).collect();
    let text = format!(
        "Wrote {} in {}.\nA node needs its own two files, ca.pem and admin.token; a client needs \
         ca.pem. Keep ca.key off the nodes.",
        names.join(", "),
        dir.display()
    );
    output.show(
        json!({ "dir": dir.display().to_string(), "files": names }),
        text,
    )
}
