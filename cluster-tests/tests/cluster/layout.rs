//! The repository is laid out as its documents say.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// The folders of the node. Each may use only those before it.
const LAYERS: [&str; 8] = [
    "environment",
    "storage",
    "raft",
    "cluster",
    "service",
    "api",
    "server",
    "cli",
];

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The files under `folder` that have this extension.
fn files_in(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(files_in(&path, extension));
        } else if path.extension().is_some_and(|found| found == extension) {
            files.push(path);
        }
    }
    files
}

/// The modules that `source` names directly under `krate`, as in `krate::a` or `krate::{a::B, c}`.
fn modules_used<'a>(source: &'a str, krate: &str) -> Vec<&'a str> {
    let first_word = |text: &'a str| {
        text.trim_start()
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .next()
            .unwrap()
    };
    let mut modules = Vec::new();
    for path in source.split(&format!("{krate}::")).skip(1) {
        if !path.starts_with('{') {
            modules.push(first_word(path));
            continue;
        }
        let mut depth = 0;
        for (place, c) in path.char_indices() {
            depth += i32::from(c == '{') - i32::from(c == '}');
            match (depth, c) {
                (0, _) => break,
                (1, '{' | ',') => modules.push(first_word(&path[place + 1..])),
                _ => {}
            }
        }
    }
    modules.retain(|module| !module.is_empty());
    modules
}

#[test]
fn imports_are_found_in_every_form() {
    let source = "use crate::{\n a::{x, y},\n b,\n};\nfn f() { crate::c::g() }";
    assert_eq!(modules_used(source, "crate"), ["a", "b", "c"]);
}

#[test]
fn each_folder_of_the_node_uses_only_the_layers_below_it() {
    for (place, layer) in LAYERS.into_iter().enumerate() {
        for file in files_in(&root().join("node/src").join(layer), "rs") {
            let source = fs::read_to_string(&file).unwrap();
            for module in modules_used(&source, "crate") {
                assert!(
                    !LAYERS[place + 1..].contains(&module),
                    "{} uses {module}",
                    file.display()
                );
            }
        }
    }
}

#[test]
fn storage_and_raft_know_nothing_of_streams() {
    for layer in ["storage", "raft"] {
        let folder = root().join("node/src").join(layer);
        // Their tests run a real stream on them.
        let files = files_in(&folder, "rs")
            .into_iter()
            .filter(|file| !file.starts_with(folder.join("tests")));
        for file in files {
            let source = fs::read_to_string(&file).unwrap();
            assert!(
                !modules_used(&source, "tallystream_core").contains(&"stream"),
                "{}",
                file.display()
            );
        }
    }
}

#[test]
fn every_path_and_link_in_the_manual_leads_somewhere() {
    const FOLDERS: [&str; 8] = [
        "clients/",
        "cluster-tests/",
        "core/",
        "deploy/",
        "docs/",
        "node/",
        "proto/",
        "scripts/",
    ];
    let mut pages = files_in(&root().join("docs"), "md");
    pages.extend(["README.md", "CONTRIBUTING.md", "CHANGELOG.md"].map(|name| root().join(name)));

    for page in pages {
        let text = fs::read_to_string(&page).unwrap();
        for span in text.split('`') {
            let is_path = FOLDERS.iter().any(|folder| span.starts_with(folder))
                && !span.contains([' ', '\n', '*']);
            assert!(
                !is_path || root().join(span).exists(),
                "{} names {span}",
                page.display()
            );
        }
        for link in text.split("](").skip(1) {
            let target = link.split([')', '#']).next().unwrap();
            let exists = target.contains("://") || page.with_file_name(target).exists();
            assert!(exists, "{} links to {target}", page.display());
        }
    }
}
