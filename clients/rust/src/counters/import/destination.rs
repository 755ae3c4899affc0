//! Brings one stream its rows of an import: passes over those that it has, and sends the others.

use prost::Message as _;
use tallystream_proto::{
    quoted,
    v1::{
        self, ImportCountersRequest, ImportCountersResponse, ImportPosition, OpenProducerResponse,
        counter_service_client::CounterServiceClient, import_row::Change,
    },
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    Run, at_line,
    seen_ids::{Repeat, SeenIds},
};
use crate::{Error, Reason, Result, servers::rpc};

/// A batch is sent once it has this many rows, or this many bytes.
const BATCH_ROWS: usize = 2048;
const BATCH_BYTES: usize = 256 << 10;

/// The checksum of `row` and of those before it, whose own is `before`. Streams store it, so it has
/// to stay the same in every release.
pub fn checksum_with(row: &v1::ImportRow, before: u64) -> u64 {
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

/// The rows for one stream.
pub struct Destination {
    pub stream: String,
    pub subjects: Vec<String>,
    /// How many rows the stream is known to have from this import, by any run.
    known_rows: u64,
    /// The end of the rows that have been dealt with.
    done: ImportPosition,
    /// The rows after those, each with its line.
    waiting: Vec<(u64, v1::ImportRow)>,
    waiting_bytes: usize,
    /// Only a dry run uses this field and the next.
    seen_ids: SeenIds,
    has_strict_ids: bool,
}

impl Destination {
    /// Asks the stream that `opened` names how far the import has come.
    pub async fn open(opened: OpenProducerResponse, run: &Run) -> Result<Self> {
        let mut destination = Self {
            stream: opened.stream,
            subjects: opened.subjects,
            known_rows: 0,
            done: ImportPosition::default(),
            waiting: Vec::new(),
            waiting_bytes: 0,
            seen_ids: SeenIds::default(),
            has_strict_ids: false,
        };
        destination.known_rows = destination.ask(run).await?.imported_rows;
        if run.is_dry_run {
            let config = run.client.stream_info(&destination.stream).await?.config;
            destination.has_strict_ids = config.unwrap_or_default().strict_ids();
        }
        Ok(destination)
    }

    pub async fn add(&mut self, line: u64, mut row: v1::ImportRow, run: &mut Run) -> Result<()> {
        let last_waiting = self.waiting.last().map(|(_, row)| row.checksum);
        row.checksum = checksum_with(&row, last_waiting.unwrap_or(self.done.checksum));
        if self.done.rows < self.known_rows && self.waiting.is_empty() {
            self.pass(&row);
            run.imported.skipped += 1;
            return Ok(());
        }
        if run.is_dry_run
            && let Some(repeat) = self.seen_ids.note(line, &row)
        {
            return self.try_repeat(line, &repeat, run);
        }

        self.waiting_bytes += row.encoded_len();
        self.waiting.push((line, row));
        while self.waiting.len() >= BATCH_ROWS || self.waiting_bytes >= BATCH_BYTES {
            self.send_waiting(run).await?;
        }
        Ok(())
    }

    /// In a dry run, does what the stream would with a row whose id an earlier row has.
    fn try_repeat(&self, line: u64, repeat: &Repeat, run: &mut Run) -> Result<()> {
        if repeat.is_mismatch && self.has_strict_ids {
            let refusal = Reason::IdReused.because(format!(
                "line {} has the same id for another subject or amount",
                repeat.first_line
            ));
            return Err(at_line(line, Error::NotApplied(refusal)));
        }
        run.imported.duplicates += 1;
        if repeat.is_mismatch {
            run.imported.note_mismatch(line);
        }
        Ok(())
    }

    /// Notes that `row` has been dealt with.
    fn pass(&mut self, row: &v1::ImportRow) {
        self.done.rows += 1;
        self.done.checksum = row.checksum;
    }

    pub async fn finish(&mut self, run: &mut Run) -> Result<()> {
        while !self.waiting.is_empty() {
            self.send_waiting(run).await?;
        }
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
        // If the last rows were skipped, the stream has yet to see that they are those it knows.
        self.ask(run).await?;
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

        self.known_rows = response.imported_rows;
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
