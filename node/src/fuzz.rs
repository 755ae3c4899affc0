//! The decoders, each with the laws that it has to keep on any input. `scripts/fuzz` and the test
//! here both run them.

use prost::Message;
use tallystream_core::stream::{laws, settings};
use tallystream_proto::{
    Level,
    peer::{
        BackupFrame, BackupStart, Membership, Position, SnapshotPart, SnapshotStart, Voters,
        backup_frame, snapshot_part::Kind,
    },
    v1::StreamConfig,
};

use crate::{
    api::nats::wire,
    cli::import_laws,
    raft::snapshot_meta,
    service::backups::file::{Decoder, Encoder},
    storage::log_laws,
};

/// One decoder to fuzz.
pub struct Target {
    pub name: &'static str,
    /// Decodes an input, and panics if a law is broken.
    pub check: fn(&[u8]),
    /// Makes valid inputs to start from.
    pub samples: fn() -> Vec<Vec<u8>>,
}

/// Every decoder that is fuzzed.
pub const TARGETS: [Target; 6] = [
    Target {
        name: "log",
        check: log_laws::check,
        samples: || vec![log_laws::sample()],
    },
    Target {
        name: "block",
        check: laws::check_block,
        samples: || vec![laws::block_sample(false), laws::block_sample(true)],
    },
    Target {
        name: "snapshot",
        check: check_snapshot,
        samples: snapshot_samples,
    },
    Target {
        name: "backup",
        check: check_backup,
        samples: backup_samples,
    },
    Target {
        name: "nats",
        check: wire::laws::check,
        samples: || vec![b"HPUB a b 12 13\r\nNATS/1.0\r\n\r\nx\r\n".into()],
    },
    Target {
        name: "import",
        check: import_laws::check,
        samples: import_laws::samples,
    },
];

/// Tries `input` as one part of a snapshot.
fn check_snapshot(input: &[u8]) {
    match SnapshotPart::decode(input).ok().and_then(|part| part.kind) {
        Some(Kind::Start(start)) => drop(snapshot_meta(&start.position.unwrap_or_default())),
        Some(Kind::Rows(rows)) => laws::check_rows(&rows),
        _ => {}
    }
}

fn snapshot_samples() -> Vec<Vec<u8>> {
    let ids = vec![Default::default()];
    let membership = Membership {
        configs: vec![Voters { ids: ids.clone() }],
        nodes: ids,
    };
    let position = Position {
        membership: Some(membership),
        ..Position::default()
    };
    let start = SnapshotStart {
        position: Some(position),
        ..SnapshotStart::default()
    };
    let rows = laws::rows_sample().into();

    let encode = |kind| SnapshotPart { kind: Some(kind) }.encode_to_vec();
    vec![encode(Kind::Start(start)), encode(Kind::Rows(rows))]
}

/// A backup file that has `frame` between its start and its end.
fn backup_of(frame: backup_frame::Kind) -> Vec<u8> {
    let mut encoder = Encoder::new(Level::LATEST);
    let mut file = Vec::new();
    encoder.encode(backup_frame::Kind::Start(Default::default()), &mut file);
    encoder.encode(frame, &mut file);
    encoder.encode(backup_frame::Kind::End(Default::default()), &mut file);
    file
}

/// The frames of a backup file, if it is valid. The decoder gets `chunk_bytes` at a time.
fn read_backup(file: &[u8], chunk_bytes: usize) -> Option<Vec<backup_frame::Kind>> {
    let mut decoder = Decoder::default();
    let mut frames = Vec::new();
    for chunk in file.chunks(chunk_bytes) {
        decoder.push(chunk);
        while let Some(frame) = decoder.next().ok()? {
            frames.push(frame);
        }
    }
    decoder.finish().ok()?;
    Some(frames)
}

/// Tries `input` as a whole file, and as one frame that gets its checksum here.
fn check_backup(input: &[u8]) {
    let in_chunks = read_backup(input, 7);
    let at_once = read_backup(input, usize::MAX);
    assert_eq!(in_chunks, at_once, "chunks make no difference");

    match BackupFrame::decode(input).ok().and_then(|frame| frame.kind) {
        Some(backup_frame::Kind::Start(start)) => {
            let _ = settings::normalize(start.config.unwrap_or_default(), 1);
        }
        Some(backup_frame::Kind::Rows(rows)) => {
            laws::check_rows(&rows);
            let frame = backup_frame::Kind::Rows(rows);
            let file = backup_of(frame.clone());
            assert_eq!(read_backup(&file, 100).unwrap()[1], frame);
        }
        _ => {}
    }
}

fn backup_samples() -> Vec<Vec<u8>> {
    let config = StreamConfig {
        name: "S".into(),
        subjects: vec!["a.*".into()],
        ..StreamConfig::default()
    };
    let start = backup_frame::Kind::Start(BackupStart {
        config: Some(config),
    });
    let rows = backup_frame::Kind::Rows(laws::rows_sample().into());

    let encode = |kind| BackupFrame { kind: Some(kind) }.encode_to_vec();
    vec![encode(start), encode(rows.clone()), backup_of(rows)]
}

/// Inserts, removes or replaces one byte, or leaves the input as it is.
#[cfg(test)]
fn mutate(input: &mut Vec<u8>, random: &mut fastrand::Rng) {
    let place = random.usize(..input.len().max(1));
    let bytes = [0, 1, 0x7f, 0x80, 0xff, place as u8];
    let byte = random.choice(bytes).unwrap();
    let removed = random.usize(..2).min(input.len() - place);
    let added = random.usize(..2);
    input.splice(place..place + removed, std::iter::repeat_n(byte, added));
}

#[test]
fn the_decoders_keep_their_laws_on_mutated_samples() {
    let mut random = fastrand::Rng::with_seed(1);
    for Target { check, samples, .. } in TARGETS {
        for mut input in samples().into_iter().cycle().take(5000) {
            for _ in 0..random.u8(..4) {
                mutate(&mut input, &mut random);
            }
            check(&input);
        }
    }
}
