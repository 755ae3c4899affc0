//! Gathers the messages of an atomic batch, which a NATS client sends one by one.

use prost::Message;
use tallystream_core::stream::bounds::ATOMIC_BYTES_MAX;
use tallystream_proto::{
    BATCH_WRITES_MAX,
    v1::{Error, Header, Write},
};

use super::{
    error_codes::{
        BATCH_COMMIT_INVALID, BATCH_ID_INVALID, BATCH_INCOMPLETE, BATCH_SEQUENCE_MISSING,
        BATCH_TOO_LARGE,
    },
    replies::bad_request,
};

/// The header that names a message's batch.
const ID_HEADER: &str = "Nats-Batch-Id";
/// The header with a message's place in its batch, counted from 1.
const SEQUENCE_HEADER: &str = "Nats-Batch-Sequence";
/// The header that marks the last message of a batch.
const COMMIT_HEADER: &str = "Nats-Batch-Commit";
/// The longest id of a batch.
const ID_BYTES_MAX: usize = 64;
/// The most unfinished batches of one connection. Beyond this many, or the size of two full ones,
/// those that have waited longest for a message are dropped.
const BATCHES_MAX: usize = 64;

/// The messages of one atomic batch so far.
pub struct Batch {
    pub id: String,
    /// The stream that covers its messages. An id means nothing in another.
    stream: String,
    pub writes: Vec<Write>,
    /// Roughly the memory that the writes hold.
    pub bytes: usize,
}

impl Batch {
    fn new(stream: &str, id: String) -> Self {
        Self {
            id,
            stream: stream.to_owned(),
            writes: Vec::new(),
            bytes: 0,
        }
    }

    /// Adds `write`, and fails if that makes the batch too large.
    fn push(&mut self, write: Write) -> Result<(), Error> {
        self.bytes += write.encoded_len() + write.headers.len() * size_of::<Header>();
        self.writes.push(write);

        if self.writes.len() > BATCH_WRITES_MAX || self.bytes > ATOMIC_BYTES_MAX {
            let why =
                format!("it has over {BATCH_WRITES_MAX} messages or {ATOMIC_BYTES_MAX} bytes");
            return Err(refusal(BATCH_TOO_LARGE, &why));
        }
        Ok(())
    }
}

/// The unfinished batches of one connection. The one that was last added to comes last.
#[derive(Default)]
pub struct Batches(Vec<Batch>);

impl Batches {
    /// Adds `write` to its batch, and returns the batch if `write` ends it. After an error, the
    /// batch is gone.
    pub fn add(&mut self, stream: &str, mut write: Write) -> Result<Option<Batch>, Error> {
        let id = take_header(&mut write, ID_HEADER).unwrap_or_default();
        let sequence = take_header(&mut write, SEQUENCE_HEADER);
        let commit = take_header(&mut write, COMMIT_HEADER);

        if !(1..=ID_BYTES_MAX).contains(&id.len()) {
            let why = format!("its id must have 1 to {ID_BYTES_MAX} bytes");
            return Err(refusal(BATCH_ID_INVALID, &why));
        }
        let unfinished = self.remove(&id);

        let Some(sequence) = sequence.and_then(|text| text.parse::<usize>().ok()) else {
            return Err(refusal(
                BATCH_SEQUENCE_MISSING,
                "a message has no Nats-Batch-Sequence",
            ));
        };
        // A first message starts the batch over.
        let mut batch = match unfinished {
            Some(batch) if sequence > 1 && batch.stream == stream => batch,
            _ => Batch::new(stream, id),
        };
        if sequence != batch.writes.len() + 1 {
            return Err(refusal(
                BATCH_INCOMPLETE,
                "an earlier message of it is missing",
            ));
        }
        if commit.as_deref().is_some_and(|commit| commit != "1") {
            return Err(refusal(BATCH_COMMIT_INVALID, "Nats-Batch-Commit must be 1"));
        }

        batch.push(write)?;
        if commit.is_some() {
            return Ok(Some(batch));
        }
        self.make_room();
        self.0.push(batch);
        Ok(None)
    }

    fn remove(&mut self, id: &str) -> Option<Batch> {
        let place = self.0.iter().position(|batch| batch.id == id)?;
        Some(self.0.remove(place))
    }

    /// Drops the stalest batches until one more may be kept.
    fn make_room(&mut self) {
        while self.0.len() >= BATCHES_MAX || self.total_bytes() > ATOMIC_BYTES_MAX {
            self.0.remove(0);
        }
    }

    fn total_bytes(&self) -> usize {
        self.0.iter().map(|batch| batch.bytes).sum()
    }
}

/// Whether `write` is part of an atomic batch.
pub fn is_in_batch(write: &Write) -> bool {
    write.headers.iter().any(|header| header.name == ID_HEADER)
}

/// Removes every header called `name`, and returns the value of the last.
fn take_header(write: &mut Write, name: &str) -> Option<String> {
    let removed = write.headers.extract_if(.., |header| header.name == name);
    removed.last().map(|header| header.value)
}

fn refusal(err_code: u32, why: &str) -> Error {
    bad_request(err_code, format!("the atomic batch is dropped: {why}"))
}
