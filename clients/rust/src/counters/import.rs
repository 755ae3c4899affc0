//! Imports, in which each row counts once however often the import is run.
//!
//! Each stream remembers how many rows an import has brought it, with a checksum of those. So a run
//! sorts its rows by stream, and asks each stream for that number. It passes over so many rows, and
//! sends the others in batches, one batch at a time.

use num_bigint::BigInt;
use prost::Message as _;
use tallystream_proto::{
    quoted, subject,
    v1::{
        self, ImportCountersRequest, ImportCountersResponse, ImportPosition,
        counter_service_client::CounterServiceClient, import_row::Change,
    },
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Counters;
use crate::{Client, Error, Moment, Reason, Result, servers::rpc};

/// A batch is sent once it has this many rows, or this many bytes.
const BATCH_ROWS: usize = 2048;
const BATCH_BYTES: usize = 256 << 10;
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

/// The checksum of `row` and of those before it, whose own is `before`. Streams store it, so it has
/// to stay the same in every release.
fn checksum_with(row: &v1::ImportRow, before: u64) -> u64 {
    let (amount, value) = match &row.change {
        Some(Change::Amount(amount)) => (amount.as_str(), ""),
        Some(Change::Value(value)) => ("", value.as_str()),
        None => ("", ""),
    };
    let fields = [&row.subject, amount, value, &row.id, &row.time];
    fields.iter().fold(before, |checksum, field| {
        xxh3_64_with_seed(field.as_bytes(), checksum)
    })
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

/// The rows for one stream.
struct Destination {
    stream: String,
    subjects: Vec<String>,
    /// How many rows the stream had from this import when the run began.
    known_rows: u64,
    /// The end of the rows that have been dealt with.
    done: ImportPosition,
    /// The rows after those, each with its line.
    waiting: Vec<(u64, v1::ImportRow)>,
    waiting_bytes: usize,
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
    /// tried on its stream as that is, and so without the batches before it.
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

        let mut destination = Destination {
            stream: opened.stream,
            subjects: opened.subjects,
            known_rows: 0,
            done: ImportPosition::default(),
            waiting: Vec::new(),
            waiting_bytes: 0,
        };
        let answer = destination.ask(&self.run).await;
        destination.known_rows = answer.map_err(|error| at_line(line, error))?.imported_rows;
        self.destinations.push(destination);
        Ok(self.destinations.len() - 1)
    }
}

impl Destination {
    async fn add(&mut self, line: u64, mut row: v1::ImportRow, run: &mut Run) -> Result<()> {
        let last_waiting = self.waiting.last().map(|(_, row)| row.checksum);
        row.checksum = checksum_with(&row, last_waiting.unwrap_or(self.done.checksum));
        if self.done.rows < self.known_rows {
            self.pass(&row);
            run.imported.skipped += 1;
            return Ok(());
        }

        self.waiting_bytes += row.encoded_len();
        self.waiting.push((line, row));
        while self.waiting.len() >= BATCH_ROWS || self.waiting_bytes >= BATCH_BYTES {
            self.send_waiting(run).await?;
        }
        Ok(())
    }

    /// Notes that `row` has been dealt with.
    fn pass(&mut self, row: &v1::ImportRow) {
        self.done.rows += 1;
        self.done.checksum = row.checksum;
    }

    async fn finish(&mut self, run: &mut Run) -> Result<()> {
        if self.done.rows < self.known_rows {
            return Err(Error::NotApplied(Reason::IdReused.because(format!(
                "the import {} has brought stream {} {} rows before, and now has only {}; other \
                 rows need another id",
                quoted(&run.id),
                self.stream,
                self.known_rows,
                self.done.rows
            ))));
        }
        if self.done.rows == self.known_rows && self.waiting.is_empty() {
            // All rows were skipped. The stream has yet to see that they are those which it knows.
            self.ask(run).await?;
        }
        while !self.waiting.is_empty() {
            self.send_waiting(run).await?;
        }
        Ok(())
    }

    /// Sends the rows that wait. The stream may take only the first of them.
    async fn send_waiting(&mut self, run: &mut Run) -> Result<()> {
        let response = if run.is_dry_run {
            self.ask(run).await?
        } else {
            self.count(run).await?
        };
        let taken = response.taken as usize;
        if taken > self.waiting.len() || (taken == 0 && response.refusal.is_none()) {
            return Err(Error::malformed("count of rows"));
        }

        let later = self.waiting.split_off(taken);
        let rows = std::mem::replace(&mut self.waiting, later);
        run.imported.note(&response, &rows);
        for (_, row) in &rows {
            self.waiting_bytes -= row.encoded_len();
            self.pass(row);
        }
        match (response.refusal, self.waiting.first()) {
            (None, _) => Ok(()),
            (Some(refusal), Some((line, _))) => Err(at_line(*line, Error::NotApplied(refusal))),
            (Some(_), None) => Err(Error::malformed("count of rows")),
        }
    }

    fn request(&self, run: &Run) -> ImportCountersRequest {
        ImportCountersRequest {
            stream: self.stream.clone(),
            import_id: run.id.clone(),
            after: Some(self.done),
            rows: self.waiting.iter().map(|(_, row)| row.clone()).collect(),
            dry_run: false,
            producer: None,
        }
    }

    /// Gets the answer that the waiting rows would get, and changes nothing.
    async fn ask(&self, run: &Run) -> Result<ImportCountersResponse> {
        let request = ImportCountersRequest {
            dry_run: true,
            ..self.request(run)
        };
        rpc!(
            run.client.servers,
            Harmless,
            CounterServiceClient::import_counters,
            request
        )
        .await
    }

    async fn count(&self, run: &Run) -> Result<ImportCountersResponse> {
        let call = |producer, deadline| {
            let request = ImportCountersRequest {
                producer,
                ..self.request(run)
            };
            rpc!(
                run.client.servers,
                Numbered,
                deadline,
                CounterServiceClient::import_counters,
                request
            )
        };
        run.client.producers.numbered(&self.stream, "", call).await
    }
}

impl Imported {
    /// Adds what `response` says of the `rows` that were taken.
    fn note(&mut self, response: &ImportCountersResponse, rows: &[(u64, v1::ImportRow)]) {
        let left_out = response.skipped.saturating_add(response.duplicates);
        self.counted += u64::from(response.taken.saturating_sub(left_out));
        self.skipped += u64::from(response.skipped);
        self.duplicates += u64::from(response.duplicates);
        self.mismatches += response.mismatches.len() as u64;

        let places = response.mismatches.iter();
        let mismatches = places.filter_map(|&place| rows.get(place as usize));
        self.first_mismatches
            .extend(mismatches.map(|(line, _)| line));
        self.first_mismatches.truncate(MISMATCHES_LISTED_MAX);
    }
}
