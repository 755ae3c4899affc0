//! Does to a data directory what a bad disk might.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

const FLIPS_MAX: usize = 50;
const SECTOR_BYTES: usize = 4096;
const TRIES: usize = 10;

fn files(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .collect();
    paths.retain(|path| path.is_file() && !path.ends_with("reserve"));
    paths.sort();
    paths
}

/// Damages one file, where it holds something, and says how.
pub fn apply(dir: &Path, seed: u64) -> io::Result<String> {
    let mut random = fastrand::Rng::with_seed(seed);
    // A node that runs may delete the file first.
    let mut tries = std::iter::repeat_with(|| try_one(dir, &mut random)).take(TRIES);
    tries
        .find(Result::is_ok)
        .unwrap_or_else(|| Err(io::Error::other("there is no file to damage")))
}

fn try_one(dir: &Path, random: &mut fastrand::Rng) -> io::Result<String> {
    let candidates = match random.u8(..10) {
        0..4 => files(&dir.join("wal")),
        4..7 => vec![dir.join("state/db")],
        7..9 => [files(&dir.join("state")), files(&dir.join("state/blobs"))].concat(),
        _ => vec![dir.join("identity")],
    };
    let path = random.choice(candidates).ok_or(io::ErrorKind::NotFound)?;
    let (bytes, file) = (fs::read(&path)?, File::options().write(true).open(&path)?);
    let used = bytes
        .iter()
        .rposition(|byte| *byte != 0)
        .ok_or(io::ErrorKind::NotFound)?;
    let (offset, shown) = (random.usize(..=used), path.display());
    let done = match random.u8(..8) {
        0..4 => {
            let offsets: Vec<_> = (0..random.usize(1..=FLIPS_MAX))
                .map(|_| random.usize(..=used))
                .collect();
            offsets.iter().try_for_each(|at| {
                file.write_all_at(&[bytes[*at] ^ 1 << random.u8(..8)], *at as u64)
            })?;
            format!("flipped {} bits of {shown}", offsets.len())
        }
        4..6 => file
            .set_len(offset as u64)
            .map(|()| format!("cut {shown} at {offset} of {used}"))?,
        6 => {
            file.write_all_at(&vec![0; SECTOR_BYTES.min(used + 1 - offset)], offset as u64)?;
            format!("zeroed a sector of {shown} at {offset} of {used}")
        }
        _ => fs::remove_file(&path).map(|()| format!("deleted {shown}"))?,
    };
    file.sync_all().map(|()| done)
}
