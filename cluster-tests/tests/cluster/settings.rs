//! A node's settings as flags, variables and a file, and the forms in which editors save files.

use std::{fs, path::Path};

use serde_json::json;

use crate::harness::{Cluster, eventually, tally};

/// `text` as it is, and as Windows might save it.
fn forms(text: &str) -> Vec<Vec<u8>> {
    let (crlf, marked) = (
        text.replace('\n', "\r\n"),
        format!("\u{feff}{}", text.replace('\n', "\r\n")),
    );
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let wide = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&crlf, u16::to_le_bytes),
    ];
    [text.into(), crlf.into_bytes(), marked.into_bytes()]
        .into_iter()
        .chain(wide)
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_means_the_same_in_every_form() {
    let cluster = Cluster::start(1).await;
    let json = "{\n  \"name\": \"S\",\n  \"description\": \"größe\",\n  \"max_age\": \"2m\",\n  \"max_bytes\": \"1GiB\"\n}\n";
    for form in forms(json) {
        fs::write(cluster.dir.path().join("s.json"), form).unwrap();
        // With any other settings, the stream that the first form made would be in the way.
        let config = cluster
            .command(&["stream", "add", "--config", "s.json"])
            .await
            .unwrap()["config"]
            .take();
        assert_eq!(
            json!([
                config["description"],
                config["max_age"],
                config["max_bytes"]
            ]),
            json!(["größe", 120e9 as u64, 1 << 30])
        );
    }
    let (other, file) = (
        Cluster::planned(1, &[]).await,
        cluster.dir.path().join("node.toml"),
    );
    let toml = format!(
        "cluster_name = 'größe'\ndata_dir = {:?}\nlisten = '{}'\nlog_retain = '1GiB'\ninsecure = true\n",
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
        assert_eq!(
            eventually("it answers", async || other.client().node_info().await.ok())
                .await
                .cluster_name,
            "größe"
        );
        node.kill().await.unwrap();
    }
}

#[test]
fn every_flag_is_a_variable_a_key_and_in_the_manual() {
    let help =
        String::from_utf8(tally().args(["serve", "--help"]).output().unwrap().stdout).unwrap();
    let manual = fs::read_to_string(
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/reference/settings.md"),
    )
    .unwrap();
    let own = help.split("Client options:").next().unwrap();
    let flags = own
        .lines()
        .filter_map(|line| line.trim().strip_prefix("--")?.split([' ', '[']).next());
    let (flags, dir): (Vec<_>, _) = (flags.collect(), tempfile::tempdir().unwrap());
    assert!(flags.len() > 15, "{help}");
    for flag in flags {
        let (key, file) = (flag.replace('-', "_"), dir.path().join("node.toml"));
        assert!(
            own.contains(&format!("[env: TALLY_{}=", key.to_uppercase())),
            "{flag}"
        );
        assert!(manual.contains(&format!("`--{flag}`")), "{flag}");
        // The first key is known if it is the second that is refused.
        fs::write(&file, format!("{key} = '1'\nzzz = 1")).unwrap();
        let refusal = String::from_utf8(
            tally()
                .args(["serve", "--config"])
                .arg(&file)
                .output()
                .unwrap()
                .stderr,
        )
        .unwrap();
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
    let (data_dir, listen, peer) = (
        cluster.data_dir(1),
        cluster.address(1),
        cluster.peer_address(1),
    );
    let toml = format!(
        "\u{feff}id = 7\r\ndata_dir = {data_dir:?}\r\nlisten = 'nowhere'\r\ncluster-name = 'file'\r\n[peers]\r\n7 = '{peer}'"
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
    let info = eventually("it answers", async || {
        cluster.client().node_info().await.ok()
    })
    .await;
    assert_eq!(
        (
            info.id,
            info.cluster_name.as_str(),
            &info.members[0].peer_address
        ),
        (7, "environment", &peer)
    );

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
