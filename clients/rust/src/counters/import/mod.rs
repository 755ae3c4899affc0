//! Imports, in which each row counts once however often the import is run.
//!
//! Each stream remembers how many rows an import has brought it, with a checksum of those. So a run
//! sorts its rows by stream, and asks each stream for that number. It passes over so many rows, and
//! sends the others in batches, one batch at a time.

mod destination;
mod seen_ids;

use num_bigint::BigInt;
use tallystream_proto::{
    subject,
    v1::{self, ImportCountersResponse, import_row::Change},
};

use self::destination::Destination;
use super::Counters;
use crate::{Client, Error, Moment, Result};

/// [`Imported::first_mismatches`] has at most this many lines.
const MISMATCHES_LISTED_MAX: usize = 10;

/// One row of an [`Import`].
#[derive(Debug, Clone, PartialEq)]
pub struct ImportRow {
    wire: v1::ImportRow,
    line: Option<u64>,
}

impl ImportRow {
    /// A row that adds `amount` to a counter.
    pub fn amount(subject: impl Into<String>, amount: impl Into<BigInt>) -> Self {
        Self::new(subject.into(), Change::Amount(amount.into().to_string()))
    }

    /// A row that gives a counter a value, as [`Counters::set`] does.
    pub fn value(subject: impl Into<String>, value: impl Into<BigInt>) -> Self {
        Self::new(subject.into(), Change::Value(value.into().to_string()))
    }

    fn new(subject: String, change: Change) -> Self {
        let wire = v1::ImportRow {
            subject,
            change: Some(change),
            ..Default::default()
        };
        Self { wire, line: None }
    }

    /// Gives the row a message id, so that it also counts once among other imports and increments.
    #[must_use]
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.wire.id = id.into();
        self
    }

    /// Counts the row's amount in the windows of `time`. Here, text may also be a time without an
    /// offset, such as `2026-01-31T12:00:00`, which is then read in the stream's time zone.
    #[must_use]
    pub fn time(mut self, time: impl Into<Moment>) -> Self {
        self.wire.time = time.into().0;
        self
    }

    /// Sets the line by which errors name the row. The default is its place among all rows, from 1.
    #[must_use]
    pub fn line(mut self, line: u64) -> Self {
        self.line = Some(line);
        self
    }
}

/// What became of an import's rows.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// The rows that this run has counted.
    pub counted: u64,
    /// The rows that another run of the same import had dealt with.
    pub skipped: u64,
    /// The rows that were not counted, because their own id had been seen before.
    pub duplicates: u64,
    /// Of the duplicates, those whose id first stood for another subject or amount.
    pub mismatches: u64,
    /// The lines of the first ten of those.
    pub first_mismatches: Vec<u64>,
}

/// One run of an import, from [`Counters::import`].
///
/// After an error, begin another run with the same id and the same rows. Those from a refused row
/// on may differ.
pub struct Import {
    run: Run,
    /// The stream that all rows are for. If this is empty, each goes by its subject.
    stream: String,
    destinations: Vec<Destination>,
    rows_added: u64,
}

/// What all streams of a run share.
struct Run {
    client: Client,
    id: String,
    is_dry_run: bool,
    imported: Imported,
}

impl Counters {
    /// Begins a run of the import `id`. Runs with the same id count each row once, wherever an
    /// earlier one was cut off, and however long ago. They need the same rows in the same order.
    ///
    /// ```no_run
    /// # use tallystream_client::{Counters, ImportRow, Result};
    /// # async fn example(counters: Counters) -> Result<()> {
    /// let mut import = counters.import("opening-balances");
    /// import.add(ImportRow::value("credits.ann", 500)).await?;
    /// import.add(ImportRow::amount("usage.ann", 7).time("2026-11-03")).await?;
    /// println!("{} rows were counted", import.finish().await?.counted);
    /// # Ok(())
    /// # }
    /// ```
    pub fn import(&self, id: impl Into<String>) -> Import {
        Import {
            run: Run {
                client: self.client.clone(),
                id: id.into(),
                is_dry_run: false,
                imported: Imported::default(),
            },
            stream: self.stream.clone(),
            destinations: Vec::new(),
            rows_added: 0,
        }
    }

    /// Like [`Self::import`], but only checks the rows, and changes nothing. Each batch of rows is
    /// tried on its stream as that is now, so this does not notice that the import would fill
    /// a stream up.
    pub fn dry_run_import(&self, id: impl Into<String>) -> Import {
        let mut import = self.import(id);
        import.run.is_dry_run = true;
        import
    }
}

/// Makes `error` name the row that it is about.
fn at_line(line: u64, mut error: Error) -> Error {
    let (Error::NotApplied(cause) | Error::OutcomeUnknown(cause)) = &mut error;
    cause.message = format!("line {line}: {}", cause.message);
    error
}

impl Import {
    /// Adds the next row. Rows are sent in batches, so an error may be about an earlier one.
    pub async fn add(&mut self, row: ImportRow) -> Result<()> {
        self.rows_added += 1;
        let line = row.line.unwrap_or(self.rows_added);
        let index = match self.find_destination(&row.wire.subject) {
            Some(index) => index,
            None => Box::pin(self.add_destination(&row.wire.subject, line)).await?,
        };
        self.destinations[index]
            .add(line, row.wire, &mut self.run)
            .await
    }

    /// Sends the rows that still wait, and says what became of all.
    pub async fn finish(&mut self) -> Result<Imported> {
        for destination in &mut self.destinations {
            destination.finish(&mut self.run).await?;
        }
        Ok(self.run.imported.clone())
    }

    /// What became of the rows that have been answered so far.
    pub fn progress(&self) -> &Imported {
        &self.run.imported
    }

    fn find_destination(&self, subject: &str) -> Option<usize> {
        self.destinations.iter().position(|destination| {
            let mut filters = destination.subjects.iter();
            destination.stream == self.stream
                || filters.any(|filter| subject::matches(filter, subject))
        })
    }

    /// Finds the stream for `subject`, and asks it how far the import has come.
    async fn add_destination(&mut self, subject: &str, line: u64) -> Result<usize> {
        let Client {
            servers, producers, ..
        } = &self.run.client;
        servers.require_level_two("an import").await?;
        let opened = producers.open(&self.stream, subject, servers.deadline());
        let opened = opened.await.map_err(|error| at_line(line, error))?;

        // The stream's subjects may have been edited since it was found.
        let mut destinations = self.destinations.iter();
        if let Some(index) = destinations.position(|known| known.stream == opened.stream) {
            self.destinations[index].subjects = opened.subjects;
            return Ok(index);
        }

        let destination = Destination::open(opened, &self.run).await;
        let destination = destination.map_err(|error| at_line(line, error))?;
        self.destinations.push(destination);
        Ok(self.destinations.len() - 1)
    }
}

impl Imported {
    /// Adds what `response` says of the `rows` that were taken.
    fn note(&mut self, response: &ImportCountersResponse, rows: &[(u64, v1::ImportRow)]) {
        let left_out = response.skipped.saturating_add(response.duplicates);
        self.counted += u64::from(response.taken.saturating_sub(left_out));
        self.skipped += u64::from(response.skipped);
        self.duplicates += u64::from(response.duplicates);
        let places = response.mismatches.iter();
        for (line, _) in places.filter_map(|&place| rows.get(place as usize)) {
            self.note_mismatch(*line);
        }
    }

    fn note_mismatch(&mut self, line: u64) {
        self.mismatches += 1;
        self.first_mismatches.push(line);
        self.first_mismatches.sort_unstable();
        self.first_mismatches.truncate(MISMATCHES_LISTED_MAX);
    }
}
