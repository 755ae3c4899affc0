//! The one thread that writes the log. It writes a batch, syncs it, and tells those who wait.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    Wal,
    format::{HEADER_BYTES, Header, Manifest, Place, Segment, segment_name},
    queue::Batch,
};
use crate::{
    environment::{Next, Worker},
    metrics, sabotage,
    storage::{Disk, DiskFile, Halt, Space, StorageError},
};

/// Only a later batch can prove that one was synced. After this long without writes, an empty batch
/// is added, so that a flipped bit in the last real one is not taken for a torn tail.
const SEAL_AFTER: Duration = Duration::from_millis(100);
/// The first write to a block of a file makes its sync take twice as long. So a small batch that
/// comes to untouched blocks brings this many zeros along, which spares the batches after it.
const ZEROS_AHEAD_BYTES: u64 = 256 << 10;
/// A batch up to this size counts as small.
const SMALL_BATCH_BYTES: usize = 16 << 10;
/// What a new segment needs beside its own length.
const MANIFEST_ROOM_BYTES: u64 = 1 << 20;

/// What the writer's thread owns.
pub struct Writer {
    pub wal: Arc<Wal>,
    pub disk: Arc<dyn Disk>,
    pub manifest: Manifest,
    pub space: Arc<Space>,
    pub halt: Halt,
    /// The file has been written at least up to here, if only with zeros.
    pub touched: Place,
    /// When to add an empty batch, if the last one had records.
    pub seal_at: Option<Instant>,
}

impl Worker for Writer {
    /// Writes one batch. The writer ends once the log is closed and all is written, or on a
    /// failure.
    fn step(&mut self) -> Next {
        let mut batch = match self.next_batch() {
            Ok(batch) => batch,
            Err(idle) => return idle,
        };
        let has_records = batch.bytes.len() > HEADER_BYTES;
        let result = self.write(&mut batch);
        self.seal_at = has_records.then(|| Instant::now() + SEAL_AFTER);

        if let Err(error) = &result {
            // After a failed sync nobody knows what the file holds, so trying again would prove
            // nothing. The batches that are still queued fail with this one.
            self.halt.raise(error);
            let mut state = self.wal.state.lock();
            state.is_stopped = true;
            for queued in state.queue.batches.drain(..) {
                batch.waiters.extend(queued.waiters);
            }
        }

        for waiter in batch.waiters {
            waiter(result.clone());
        }
        match result {
            Ok(()) => Next::AtOnce,
            Err(_) => Next::Never,
        }
    }
}

impl Writer {
    /// The batch to write now, or else when to look again.
    fn next_batch(&self) -> Result<Batch, Next> {
        let mut state = self.wal.state.lock();
        if let Some(seal_at) = self.seal_at
            && state.queue.batches.is_empty()
        {
            let pause = seal_at.saturating_duration_since(Instant::now());
            if !pause.is_zero() && !state.is_stopped {
                return Err(Next::Within(pause));
            }
            // This begins a batch, since there is none.
            state.queue.last_batch();
        }

        match state.queue.batches.pop_front() {
            Some(batch) => Ok(batch),
            None if state.is_stopped => Err(Next::Never),
            None => Err(Next::WhenWoken),
        }
    }

    /// Makes `batch` durable, and then deletes the segments that it has made needless.
    fn write(&mut self, batch: &mut Batch) -> Result<(), StorageError> {
        if let Some(length) = batch.segment_length {
            self.add_segment(batch.place.segment, length)?;
        }

        // Every batch is synced before the next is written, so all that lies before this one is
        // durable.
        let header = Header {
            records_bytes: batch.bytes.len() - HEADER_BYTES,
            synced: batch.place.offset,
        };
        let header = header.encode(self.manifest.salt, batch.place);
        batch.bytes[..HEADER_BYTES].copy_from_slice(&header);

        let file = Arc::clone(&self.wal.state.lock().files[&batch.place.segment]);
        file.write_at(batch.place.offset, &batch.bytes)
            .map_err(StorageError::io("write the log"))?;
        if batch.end() > self.touched && batch.bytes.len() <= SMALL_BATCH_BYTES {
            self.write_zeros_ahead(&*file, batch.end())?;
        }

        if !sabotage::skips_fsync() && !self.space.is_memory() {
            let synced = metrics::FSYNC_SECONDS.observe_closure_duration(|| file.sync());
            synced
                .map_err(|error| StorageError::Failed(format!("cannot sync the log: {error}")))?;
        }
        self.wal.state.lock().queue.advance(batch.end());
        self.remove_segments_before(batch.keep_from)
    }

    /// Writes [`ZEROS_AHEAD_BYTES`] of zeros at `from`, or as many as fit in the segment.
    fn write_zeros_ahead(&mut self, file: &dyn DiskFile, from: Place) -> Result<(), StorageError> {
        let segment_bytes = self.manifest.last_segment_bytes();
        let count = ZEROS_AHEAD_BYTES.min(segment_bytes.saturating_sub(from.offset));
        file.write_at(from.offset, &vec![0; count as usize])
            .map_err(StorageError::io("write the log"))?;
        self.touched = Place {
            offset: from.offset + count,
            ..from
        };
        Ok(())
    }

    /// Makes a new segment. Its file is durable before the manifest names it, and the manifest is
    /// durable before anything is written to the file.
    fn add_segment(&mut self, number: u64, length: u64) -> Result<(), StorageError> {
        self.space.wait_for(length + MANIFEST_ROOM_BYTES)?;
        let created = self.create_durably(&segment_name(number), length);
        let file = created.map_err(StorageError::io("add a segment to the log"))?;

        if let Some(last) = self.manifest.segments.last_mut() {
            last.end = self.wal.state.lock().queue.durable.offset;
        }
        self.manifest.segments.push(Segment {
            number,
            length,
            end: 0,
        });
        self.manifest.save(&*self.disk)?;

        self.wal.state.lock().files.insert(number, file);
        Ok(())
    }

    fn create_durably(&self, name: &str, length: u64) -> std::io::Result<Arc<dyn DiskFile>> {
        let file = self.disk.create(name, length)?;
        file.sync()?;
        self.disk.sync()?;
        Ok(file)
    }

    /// Takes old segments out of the manifest, and only then deletes their files.
    fn remove_segments_before(&mut self, keep_from: u64) -> Result<(), StorageError> {
        let is_old = |segment: &mut Segment| segment.number < keep_from;
        let old: Vec<_> = self.manifest.segments.extract_if(.., is_old).collect();
        if !old.is_empty() {
            self.manifest.save(&*self.disk)?;
        }

        for segment in old {
            // Closing the file is what frees its space, which must not happen under the lock.
            let _file = self.wal.state.lock().files.remove(&segment.number);
            self.disk
                .remove(&segment_name(segment.number))
                .map_err(StorageError::io("remove a segment of the log"))?;
        }
        Ok(())
    }
}
