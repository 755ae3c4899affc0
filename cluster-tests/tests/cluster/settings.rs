//! A node's settings as flags, variables and a file, and the forms in which editors save files.

use std::{fs, path::Path};

use crate::harness::{Cluster, eventually, tally};

fn utf16(text: &str, unit_to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit_to_bytes).collect()
}

/// `text` as it is, and as Windows might save it: with CRLF, with a byte order mark, and as UTF-16.
fn forms(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{crlf}");
    vec![
        text.as_bytes().to_vec(),
        crlf.as_bytes().to_vec(),
        marked.as_bytes().to_vec(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&crlf, u16::to_le_bytes),
    ]
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_means_the_same_in_every_form() {
    let cluster = Cluster::start(1).await;
    let json = "{\n  \"name\": \"S\",\n  \"description\": \"größe\",\n  \
                \"max_age\": \"2m\",\n  \"max_bytes\": \"1GiB\"\n}\n";
    for form in forms(json) {
        fs::write(cluster.dir.path().join("s.json"), form).unwrap();

        // With any other settings, the stream that the first form made would be in the way.
        let config = cluster
            .command(&["stream", "add", "--config", "s.json"])
            .await
            .unwrap()["config"]
            .take();
        assert_eq!(config["description"], "größe");
        assert_eq!(config["max_age"], 120e9 as u64);
        assert_eq!(config["max_bytes"], 1 << 30);
    }

    let other = Cluster::planned(1, &[]).await;
    let file = cluster.dir.path().join("node.toml");
    let toml = format!(
        "cluster_name = 'größe'\ndata_dir = {:?}\nlisten = '{}'\n\
         log_retain = '1GiB'\ninsecure = true\n",
        other.data_dir(1),
        other.address(1)
    );
    for form in forms(&toml) {
        fs::write(&file, form).unwrap();
        let mut command = tokio::process::Command::from(tally());
        let mut node = command
            .args(["serve", "--log-level=off", "--config"])
            .arg(&file)
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let info = eventually("the node answers", async || {
            other.client().node_info().await.ok()
        })
        .await;
        assert_eq!(info.cluster_name, "größe");
        node.kill().await.unwrap();
    }
}

#[test]
fn every_flag_is_a_variable_a_key_and_in_the_manual() {
    let output = tally().args(["serve", "--help"]).output().unwrap();
    let help = String::from_utf8(output.stdout).unwrap();
    let manual_path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/reference/settings.md");
    let manual = fs::read_to_string(manual_path).unwrap();

    let server_help = help.split("Client options:").next().unwrap();
    let flags: Vec<_> = server_help
        .lines()
        .filter_map(|line| line.trim().strip_prefix("--")?.split([' ', '[']).next())
        .collect();
    let dir = tempfile::tempdir().unwrap();
    assert!(flags.len() > 15, "{help}");

    for flag in flags {
        let key = flag.replace('-', "_");
        let file = dir.path().join("node.toml");
        assert!(
            server_help.contains(&format!("[env: TALLY_{}=", key.to_uppercase())),
            "{flag}"
        );
        assert!(manual.contains(&format!("`--{flag}`")), "{flag}");

        // If the refusal names the second key, the first one was accepted.
        fs::write(&file, format!("{key} = '1'\nzzz = 1")).unwrap();
        let output = tally()
            .args(["serve", "--config"])
            .arg(&file)
            .output()
            .unwrap();
        let refusal = String::from_utf8(output.stderr).unwrap();
        assert!(
            refusal.contains("unknown key \"zzz\"") || flag == "config",
            "{flag}: {refusal}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flag_wins_over_the_environment_and_that_over_the_file() {
    let cluster = Cluster::planned(1, &[]).await;
    let file = cluster.dir.path().join("node.toml");
    let data_dir = cluster.data_dir(1);
    let listen = cluster.address(1);
    let peer = cluster.peer_address(1);
    let toml = format!(
        "\u{feff}id = 7\r\ndata_dir = {data_dir:?}\r\nlisten = 'nowhere'\r\n\
         cluster-name = 'file'\r\n[peers]\r\n7 = '{peer}'"
    );
    fs::write(&file, toml).unwrap();

    let mut command = tally();
    command
        .args(["serve", "--listen", &listen])
        .env("TALLY_CONFIG", &file)
        .stderr(std::process::Stdio::null());
    command
        .env("TALLY_LISTEN", "elsewhere")
        .env("TALLY_CLUSTER_NAME", "environment");
    let _node = tokio::process::Command::from(command)
        .kill_on_drop(true)
        .spawn()
        .unwrap();

    let info = eventually("the node answers", async || {
        cluster.client().node_info().await.ok()
    })
    .await;
    assert_eq!(info.id, 7);
    assert_eq!(info.cluster_name, "environment");
    assert_eq!(info.members[0].peer_address, peer);

    fs::write(&file, "lisen = '127.0.0.1:1'").unwrap();
    let refused = tally()
        .arg("serve")
        .arg("--config")
        .arg(&file)
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&refused.stderr)
            .contains("unknown key \"lisen\"; the nearest is \"listen\"")
    );
}
