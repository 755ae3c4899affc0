//! The decoders, each with the laws that it has to keep on any input. `scripts/fuzz` and the test
//! here both run them.

use prost::Message;
use tallystream_core::stream::laws;
use tallystream_proto::peer::{
    BackupFrame, Membership, Position, SnapshotPart, SnapshotStart, Voters, backup_frame,
    snapshot_part::Kind,
};

use crate::{
    api::nats::wire,
    raft::snapshot_meta,
    service::backups::file::{Decoder, Encoder},
    storage::log_laws,
};

pub struct Target {
    pub name: &'static str,
    pub check: fn(&[u8]),
    /// Valid inputs to start from.
    pub samples: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 5] = [
    Target {
        name: "log",
        check: log_laws::check,
        samples: || vec![log_laws::sample()],
    },
    Target {
        name: "block",
        check: laws::check_block,
        samples: || [false, true].map(laws::block_sample).into(),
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
];

fn check_snapshot(input: &[u8]) {
    match SnapshotPart::decode(input).ok().and_then(|part| part.kind) {
        Some(Kind::Start(start)) => drop(snapshot_meta(&start.position.unwrap_or_default())),
        Some(Kind::Rows(rows)) => laws::check_rows(&rows),
        _ => {}
    }
}

fn snapshot_samples() -> Vec<Vec<u8>> {
    let ids = vec![Default::default()];
    let membership = Some(Membership {
        configs: vec![Voters { ids: ids.clone() }],
        nodes: ids,
    });
    let start = SnapshotStart {
        position: Some(Position {
            membership,
            ..Position::default()
        }),
        ..Default::default()
    };
    let kinds = [Kind::Start(start), Kind::Rows(laws::rows_sample().into())];
    kinds
        .map(|kind| SnapshotPart { kind: Some(kind) }.encode_to_vec())
        .into()
}

fn backup_of(frame: backup_frame::Kind) -> Vec<u8> {
    let mut encoder = Encoder::new(tallystream_proto::Level::LATEST);
    let mut file = Vec::new();
    for frame in [
        backup_frame::Kind::Start(Default::default()),
        frame,
        backup_frame::Kind::End(Default::default()),
    ] {
        encoder.encode(frame, &mut file);
    }
    file
}

/// `input` is tried as a file, and as a frame that gets its checksum here.
fn check_backup(input: &[u8]) {
    let read = |file: &[u8], chunk_bytes: usize| {
        let (mut decoder, mut frames) = (Decoder::default(), Vec::new());
        for chunk in file.chunks(chunk_bytes) {
            decoder.push(chunk);
            while let Some(frame) = decoder.next().ok()? {
                frames.push(frame);
            }
        }
        decoder.finish().ok().map(|()| frames)
    };
    assert_eq!(
        read(input, 7),
        read(input, usize::MAX),
        "chunks make no difference"
    );
    match BackupFrame::decode(input).ok().and_then(|frame| frame.kind) {
        Some(backup_frame::Kind::Start(start)) => drop(
            tallystream_core::stream::settings::normalize(start.config.unwrap_or_default(), 1),
        ),
        Some(backup_frame::Kind::Rows(rows)) => {
            laws::check_rows(&rows);
            let frame = backup_frame::Kind::Rows(rows);
            assert_eq!(read(&backup_of(frame.clone()), 100).unwrap()[1], frame);
        }
        _ => {}
    }
}

fn backup_samples() -> Vec<Vec<u8>> {
    let rows = backup_frame::Kind::Rows(laws::rows_sample().into());
    let config = tallystream_proto::v1::StreamConfig {
        name: "S".into(),
        subjects: vec!["a.*".into()],
        ..Default::default()
    };
    let start = backup_frame::Kind::Start(tallystream_proto::peer::BackupStart {
        config: Some(config),
    });
    let frames = [start, rows.clone()].map(|kind| BackupFrame { kind: Some(kind) }.encode_to_vec());
    frames.into_iter().chain([backup_of(rows)]).collect()
}

#[test]
fn the_decoders_keep_their_laws_on_mutated_samples() {
    let mut random = fastrand::Rng::with_seed(1);
    for Target { check, samples, .. } in TARGETS {
        for mut input in samples().into_iter().cycle().take(5000) {
            for _ in 0..random.u8(..4) {
                let place = random.usize(..input.len().max(1));
                let byte = *random
                    .choice(&[0, 1, 0x7f, 0x80, 0xff, place as u8])
                    .unwrap();
                let (removed, added) = (
                    random.usize(..2).min(input.len() - place),
                    random.usize(..2),
                );
                input.splice(place..place + removed, std::iter::repeat_n(byte, added));
            }
            check(&input);
        }
    }
}
