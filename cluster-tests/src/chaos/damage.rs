//! Damages a node's data directory as a bad disk might: it flips bits, zeroes a sector, or cuts or
//! deletes a file.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

/// The most bits that are flipped at once.
const FLIPS_MAX: usize = 50;
/// How many bytes are zeroed at once.
const SECTOR_BYTES: usize = 4096;
/// How many files are tried before giving up.
const TRIES: usize = 10;

/// The files in `folder`, sorted. The node's reserve of disk space holds no data, and is left out.
fn files(folder: &Path) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(folder) else {
        return Vec::new();
    };
    let mut paths: Vec<_> = entries
        .filter_map(Result::ok)
        .map(|entry| entry.path())
        .collect();
    paths.retain(|path| path.is_file() && !path.ends_with("reserve"));
    paths.sort();
    paths
}

/// Damages one file of the data directory `dir`, and returns a description of the damage.
pub fn apply(dir: &Path, seed: u64) -> io::Result<String> {
    let mut random = fastrand::Rng::with_seed(seed);
    // A try can fail, for example because a running node has just deleted the file.
    for _ in 0..TRIES {
        if let Ok(description) = try_once(dir, &mut random) {
            return Ok(description);
        }
    }
    Err(io::Error::other("there is no file to damage"))
}

/// Chooses a file of the write-ahead log, a file of sled, or the node's identity.
fn choose_file(dir: &Path, random: &mut fastrand::Rng) -> Option<PathBuf> {
    let candidates = match random.u8(..10) {
        0..4 => files(&dir.join("wal")),
        4..7 => vec![dir.join("state/db")],
        7..9 => [files(&dir.join("state")), files(&dir.join("state/blobs"))].concat(),
        _ => vec![dir.join("identity")],
    };
    random.choice(candidates)
}

fn try_once(dir: &Path, random: &mut fastrand::Rng) -> io::Result<String> {
    let path = choose_file(dir, random).ok_or(io::ErrorKind::NotFound)?;
    let bytes = fs::read(&path)?;
    let file = File::options().write(true).open(&path)?;

    // The damage goes where the file holds something, and not into the zeros at its end.
    let last_used = bytes
        .iter()
        .rposition(|byte| *byte != 0)
        .ok_or(io::ErrorKind::NotFound)?;
    let offset = random.usize(..=last_used);
    let name = path.display();

    let description = match random.u8(..8) {
        0..4 => {
            let flips = random.usize(1..=FLIPS_MAX);
            let offsets: Vec<_> = (0..flips).map(|_| random.usize(..=last_used)).collect();
            for offset in offsets {
                let bit = 1 << random.u8(..8);
                file.write_all_at(&[bytes[offset] ^ bit], offset as u64)?;
            }
            format!("flipped {flips} bits of {name}")
        }
        4..6 => {
            file.set_len(offset as u64)?;
            format!("cut {name} at {offset} of {last_used}")
        }
        6 => {
            let zeros = vec![0; SECTOR_BYTES.min(last_used + 1 - offset)];
            file.write_all_at(&zeros, offset as u64)?;
            format!("zeroed a sector of {name} at {offset} of {last_used}")
        }
        _ => {
            fs::remove_file(&path)?;
            format!("deleted {name}")
        }
    };
    file.sync_all()?;
    Ok(description)
}
