//! Runs the `console` examples of each page, in order, on a cluster of three nodes.
//!
//! A line that begins with `$ ` is a shell command, and the lines after it are what it prints.
//! `...` stands for any text.

use std::path::Path;

use tokio::process::Command;

use crate::harness::{Cluster, tally};

/// Where the first node of `tally dev` serves HTTP.
const USUAL_HTTP_ADDRESS: &str = "127.0.0.1:7620";

/// The commands on a page, each with the output that the page shows for it.
fn examples(page: &str) -> Vec<(&str, String)> {
    let mut examples: Vec<(&str, String)> = Vec::new();
    for block in page.split("```console\n").skip(1) {
        for line in block.lines().take_while(|line| *line != "```") {
            match line.strip_prefix("$ ") {
                Some(command) => examples.push((command, String::new())),
                None => {
                    let (_, output) = examples.last_mut().unwrap();
                    *output += &format!("{line}\n");
                }
            }
        }
    }
    examples
}

/// Whether `text` matches `pattern`, in which `...` stands for any text.
fn fits(pattern: &str, text: &str) -> bool {
    let Some((literal, rest)) = pattern.split_once("...") else {
        return pattern == text;
    };
    let Some(text) = text.strip_prefix(literal) else {
        return false;
    };
    (0..=text.len())
        .filter_map(|at| text.get(at..))
        .any(|tail| fits(rest, tail))
}

async fn run_page(path: &str) {
    run_page_on(&Cluster::start(3).await, path).await;
}

/// Runs the examples of a page on a cluster that the caller has set up.
pub async fn run_page_on(cluster: &Cluster, path: &str) {
    let page = read_page(path);
    link_tally(cluster);
    run_examples(cluster, path, &page).await;
}

/// Reads a page, and checks that it still has examples. `path` starts at the repository's root.
fn read_page(path: &str) -> String {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let page = std::fs::read_to_string(root.join(path)).unwrap();
    assert!(examples(&page).len() >= 5, "{path} has lost its examples");
    page
}

/// Puts the binary under test into the cluster's folder as `tally`, where the examples find it.
fn link_tally(cluster: &Cluster) {
    let program = std::path::absolute(tally().get_program()).unwrap();
    std::os::unix::fs::symlink(program, cluster.dir.path().join("tally")).unwrap();
}

/// Runs the examples in `text`, which is the page at `path` or a part of it.
async fn run_examples(cluster: &Cluster, path: &str, text: &str) {
    let addresses: Vec<_> = cluster.ids().map(|id| cluster.address(id)).collect();
    let servers = addresses.join(",");

    for (command, expected) in examples(text) {
        let command = command.replace(USUAL_HTTP_ADDRESS, &cluster.http_address(1));
        let ran = Command::new("sh")
            .arg("-c")
            .arg(format!("PATH=$PWD:$PATH; exec 2>&1; {command}"))
            .env("TALLY_SERVER", &servers)
            .current_dir(cluster.dir.path())
            .output()
            .await
            .unwrap();

        let printed = String::from_utf8(ran.stdout).unwrap();
        assert!(
            fits(expected.trim_end(), printed.trim_end()),
            "{path}: $ {command}\n{printed}\nis not\n{expected}"
        );
        assert_eq!(
            ran.status.success(),
            !expected.starts_with("error: "),
            "{path}: $ {command}\n{printed}"
        );
    }
}

/// Makes one test for each page.
macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        async fn $name() {
            run_page($path).await;
        }
    )*};
}

pages! {
    readme: "README.md",
    backups: "docs/guides/backups.md",
    limits: "docs/guides/limits.md",
    holds: "docs/guides/holds.md",
    rate_limiting: "docs/recipes/rate-limiting.md",
    prepaid_credits: "docs/recipes/prepaid-credits.md",
    reserving_stock: "docs/recipes/reserving-stock.md",
    job_queue: "docs/recipes/job-queue.md",
    sums: "docs/guides/sums.md",
    import_and_export: "docs/guides/import-export.md",
    codecs: "docs/guides/codecs.md",
    consumers: "docs/guides/consumers.md",
    leases: "docs/guides/leases.md",
    counters: "docs/guides/counters.md",
    global_counters: "docs/guides/global-counters.md",
    http: "docs/guides/http.md",
    key_value: "docs/guides/key-value.md",
    nodes: "docs/guides/nodes.md",
    security: "docs/guides/security.md",
    streams: "docs/guides/streams.md",
    upgrading: "docs/guides/upgrading.md",
}

/// The tutorial has its reader kill the leader, and later restart the cluster. The test does the
/// same to its own nodes, at the same places among the examples.
#[tokio::test(flavor = "multi_thread")]
async fn tutorial() {
    let path = "docs/tutorial.md";
    let page = read_page(path);
    let (before_kill, rest) = page
        .split_once("\nkill -9 PID\n")
        .expect("the tutorial kills the leader");
    let (after_kill, after_restart) = rest
        .split_once("\ntally dev --data-dir tutorial-data\n")
        .expect("the tutorial restarts the cluster");

    let mut cluster = Cluster::start(3).await;
    link_tally(&cluster);
    run_examples(&cluster, path, before_kill).await;

    let leader = cluster.leader("HITS").await;
    let survivors = cluster.others(leader);
    cluster.kill(leader);
    for &survivor in &survivors {
        cluster.until_missed(survivor, leader).await;
    }
    run_examples(&cluster, path, after_kill).await;

    for survivor in survivors {
        cluster.terminate(survivor).await;
    }
    cluster.run_all().await;
    run_examples(&cluster, path, after_restart).await;
}

/// The recipe's reader has the addresses of one region in `TALLY_SERVER`, and those of another in
/// the variable `EU`.
#[tokio::test(flavor = "multi_thread")]
async fn invoicing() {
    let path = "docs/recipes/invoicing.md";
    let us = Cluster::start(3).await;
    let eu = Cluster::start(1).await;
    let page = read_page(path).replace("$EU", &eu.address(1));
    link_tally(&us);
    run_examples(&us, path, &page).await;
}

#[test]
fn only_dots_stand_for_other_text() {
    assert!(fits("a ... c...", "a b\nb c"));
    assert!(!fits("a ... c", "a b d"));
    assert!(!fits("a", "ab"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_example_with_three_regions_adds_up() {
    // This cluster never runs. It only reserves three ports in a row for the script.
    let reservation = Cluster::planned(1, &[]).await;
    let address = reservation.address(1);
    let first_port = address.rsplit(':').next().unwrap();

    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/regions");
    let ran = Command::new(script)
        .arg("--once")
        .env("TALLY", tally().get_program())
        .env("NODES", "1")
        .env("PORT", first_port)
        .output()
        .await
        .unwrap();

    let printed = String::from_utf8(ran.stdout).unwrap();
    let errors = String::from_utf8_lossy(&ran.stderr);
    assert!(ran.status.success(), "{printed}{errors}");
    assert!(
        fits("...\n123\n...eu/HITS...\n80\n...", &printed),
        "{printed}{errors}"
    );
}
