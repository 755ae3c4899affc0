//! The copy of a file from which an import checks its rows, and then counts them.
//!
//! The file is read twice, and may be a pipe or may change meanwhile. So it is first copied to a
//! temporary file, and hashed on the way.

use std::{
    fs::File,
    io::{self, BufReader, BufWriter, Read},
    path::Path,
};

use anyhow::{Context, anyhow};
use ring::digest;
use tallystream_client::{Counters, Import, Imported};

use super::{
    input::rows::{Rows, normalize},
    output::{counted, progress_bar},
};

/// A reader that hashes what it has read.
struct Hashing<R> {
    input: R,
    hash: digest::Context,
}

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.input.read(buffer)?;
        self.hash.update(&buffer[..length]);
        Ok(length)
    }
}

/// A copy of the user's file, from which rows can be read.
pub struct Spool {
    text: File,
    /// The hash of the original.
    pub sha256: String,
}

impl Spool {
    pub fn of(input: impl Read) -> anyhow::Result<Self> {
        let folder = std::env::temp_dir();
        let text = tempfile::tempfile_in(&folder)
            .with_context(|| format!("cannot write to {}; set TMPDIR", folder.display()))?;
        let hash = digest::Context::new(&digest::SHA256);
        let mut input = Hashing { input, hash };
        normalize(&mut input, BufWriter::new(&text))?;

        let hash = input.hash.finish();
        let sha256 = hash.as_ref().iter().map(|byte| format!("{byte:02x}"));
        Ok(Self {
            text,
            sha256: sha256.collect(),
        })
    }

    /// Copies the file at `path`, or standard input if that is `-`.
    pub fn of_path(path: &Path) -> anyhow::Result<Self> {
        if path == Path::new("-") {
            Self::of(io::stdin().lock())
        } else {
            Self::of(File::open(path)?)
        }
    }

    /// Gives all rows to `import`. `activity` labels the progress bar.
    async fn feed(&self, import: &mut Import, activity: &'static str) -> anyhow::Result<Imported> {
        let bytes = self.text.metadata()?.len();
        let bar = progress_bar("{msg} {wide_bar} {percent}%", bytes)?.with_message(activity);
        let mut rows = Rows::open(BufReader::new(bar.wrap_read(&self.text)))?;
        while let Some(row) = rows.next()? {
            import.add(row).await?;
        }
        Ok(import.finish().await?)
    }

    /// Lets the streams try every row.
    pub async fn check(&self, counters: &Counters, id: &str) -> anyhow::Result<Imported> {
        self.feed(&mut counters.dry_run_import(id), "Checking")
            .await
    }

    pub async fn count(&self, counters: &Counters, id: &str) -> anyhow::Result<Imported> {
        let mut import = counters.import(id);
        let result = self.feed(&mut import, "Counting").await;
        // The error becomes plain text, since its hint and outcome are only about the last rows.
        result.map_err(|error| {
            anyhow!(
                "the import stopped after it had counted at least {}: {error:#}\nTo go on, run it \
                 again. If you mend the file first, add --import-id {id}",
                counted(import.progress().counted, "row")
            )
        })
    }
}
