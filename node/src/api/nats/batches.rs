//! Gathers the messages of an atomic batch, which a NATS client sends one by one.

use prost::Message;
use tallystream_core::stream::bounds::ATOMIC_BYTES_MAX;
use tallystream_proto::{
    BATCH_WRITES_MAX,
    v1::{Error, Header, Reason, Write},
};

pub const ID: &str = "Nats-Batch-Id";
const SEQUENCE: &str = "Nats-Batch-Sequence";
const COMMIT: &str = "Nats-Batch-Commit";
const ID_BYTES_MAX: usize = 64;
/// The unfinished batches of one connection. Beyond this many, or the size of two, the stalest are
/// dropped.
const BATCHES_MAX: usize = 64;

pub struct Batch {
    pub id: String,
    pub writes: Vec<Write>,
    /// Roughly the memory that it holds.
    pub bytes: usize,
}

#[derive(Default)]
pub struct Batches(Vec<Batch>);

fn refusal(err_code: u32, why: &str) -> Error {
    Reason::BadRequest
        .because(format!("the atomic batch is dropped: {why}"))
        .numbered(err_code)
}

fn take_header(write: &mut Write, name: &str) -> Option<String> {
    write
        .headers
        .extract_if(.., |header| header.name == name)
        .last()
        .map(|header| header.value)
}

impl Batches {
    /// Gives the batch if `write` ends it. After an error, the batch is gone.
    pub fn add(&mut self, mut write: Write) -> Result<Option<Batch>, Error> {
        let [id, sequence, commit] =
            [ID, SEQUENCE, COMMIT].map(|name| take_header(&mut write, name));
        let id = id.filter(|id| (1..=ID_BYTES_MAX).contains(&id.len()));
        let id = id.ok_or_else(|| {
            refusal(
                10179,
                &format!("its id must have 1 to {ID_BYTES_MAX} bytes"),
            )
        })?;
        let known = self
            .0
            .iter()
            .position(|batch| batch.id == id)
            .map(|place| self.0.remove(place));
        let sequence = sequence.and_then(|text| text.parse::<usize>().ok());
        let sequence =
            sequence.ok_or_else(|| refusal(10175, "a message has no Nats-Batch-Sequence"))?;
        let mut batch = known.filter(|_| sequence > 1).unwrap_or(Batch {
            id,
            writes: Vec::new(),
            bytes: 0,
        });
        if sequence != batch.writes.len() + 1 {
            return Err(refusal(10176, "an earlier message of it is missing"));
        }
        if commit.as_deref().is_some_and(|commit| commit != "1") {
            return Err(refusal(10200, "Nats-Batch-Commit must be 1"));
        }
        batch.bytes += write.encoded_len() + write.headers.len() * size_of::<Header>();
        batch.writes.push(write);
        if batch.writes.len() > BATCH_WRITES_MAX || batch.bytes > ATOMIC_BYTES_MAX {
            return Err(refusal(
                10199,
                &format!("it has over {BATCH_WRITES_MAX} messages or {ATOMIC_BYTES_MAX} bytes"),
            ));
        }
        if commit.is_some() {
            return Ok(Some(batch));
        }
        while self.0.len() >= BATCHES_MAX
            || self.0.iter().map(|other| other.bytes).sum::<usize>() > ATOMIC_BYTES_MAX
        {
            self.0.remove(0);
        }
        self.0.push(batch);
        Ok(None)
    }
}
