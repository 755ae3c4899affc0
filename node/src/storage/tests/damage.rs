//! Damage to sled's files is found, or does no harm.

use std::os::unix::fs::FileExt;

use super::*;

#[tokio::test]
async fn state_that_sled_has_silently_set_back_is_damage() {
    let fixture = Fixture::new(Sizes::default());
    apply(&fixture.state(), 1..=1);
    fixture.checkpoint().await;
    let old = fixture.copy_state();
    apply(&fixture.state(), 2..=3);
    fixture.checkpoint().await;
    fixture.storage.wal.purge(GROUP, entry(2).id.unwrap());
    fixture.storage.wal.sync().await.unwrap();

    let restarted = fixture.restarted_with(old);
    assert!(matches!(restarted, Err(StorageError::Damaged(_))));
}

/// A state of several of sled's segments, for which there is no log any more.
async fn churned() -> Fixture {
    let fixture = Fixture::new(Sizes::default());
    for index in 1..=16 {
        apply(&fixture.state(), index..=index);
        fixture.checkpoint().await;
    }
    fixture.storage.wal.purge(GROUP, entry(16).id.unwrap());
    fixture.storage.wal.sync().await.unwrap();
    fixture
}

#[tokio::test]
async fn flipped_zeroed_or_cut_files_of_sled_never_give_a_wrong_row_or_a_panic() {
    let fixture = churned().await;
    let expected = rows(&fixture.state());
    let mut random = fastrand::Rng::with_seed(1);
    let mut noticed = 0;
    for trial in 0..45 {
        let copy = fixture.copy_state();
        let mut bytes = fs::read(copy.path().join("db")).unwrap();
        let offset = random.usize(..bytes.len() - 4096);
        match trial % 3 {
            0 => bytes[offset] ^= 1 << random.u8(..8),
            1 => bytes[offset..][..4096].fill(0),
            _ => bytes.truncate(offset),
        }
        fs::write(copy.path().join("db"), bytes).unwrap();

        match fixture.restarted_with(copy) {
            Ok(restarted) => {
                let is_unchanged = rows(&restarted.state()) == expected;
                assert!(is_unchanged, "trial {trial} at {offset} changed the rows");
            }
            Err(StorageError::Damaged(_)) => noticed += 1,
            Err(other) => panic!("trial {trial} at {offset} is not taken for damage: {other}"),
        }
    }
    assert!(noticed > 10, "{noticed}");
}

/// Opens sled directly, so that a change gets no checksum and is not added to the sum.
fn open_plain_sled(path: &Path) -> ::sled::Db {
    ::sled::Config::new()
        .path(path)
        .segment_size(4 << 20)
        .flush_every_ms(None)
        .open()
        .unwrap()
}

#[tokio::test]
async fn a_row_that_sled_has_silently_dropped_is_damage() {
    let fixture = churned().await;
    let copy = fixture.copy_state();
    let db = open_plain_sled(copy.path());
    db.pop_max().unwrap().unwrap();
    db.flush().unwrap();
    drop(db);

    let error = fixture.restarted_with(copy).err().unwrap();
    assert!(matches!(&error, StorageError::Damaged(_)), "{error}");
    assert!(error.to_string().contains("are missing"), "{error}");
}

#[test]
fn a_row_that_is_not_as_written_is_damage() {
    let dir = TempDir::new().unwrap();
    let db = open_plain_sled(dir.path());
    db.insert(b"key", b"a value and no checksum".as_slice())
        .unwrap();
    db.flush().unwrap();
    drop(db);

    let halt = Halt::default();
    let sled = Sled::open(dir.path(), None, halt.clone()).unwrap();
    assert!(sled.get(b"key").is_err());
    assert!(matches!(halt.reason(), Some(StorageError::Damaged(_))));
}

/// An entry with a row so large that sled keeps it in a file of its own.
fn entry_with_blob(index: u64) -> Entry {
    entry_of(index, [(vec![0x51], Some(vec![7; 2 << 20]))])
}

#[tokio::test]
async fn the_scrub_raises_no_alarm_while_the_rows_change_under_it() {
    let fixture = churned().await;
    let store = &fixture.storage.store;
    for index in 17..=60 {
        apply(&fixture.state(), index..=index);
        fixture.checkpoint().await;
        store.check_some_rows().await.unwrap();
        store.check_segment(index % 7).await.unwrap();
    }

    fixture.state().apply(&entry_with_blob(61)).unwrap();
    fixture.checkpoint().await;
    fixture.scrub().await.unwrap();

    let restarted = fixture.restarted_with(fixture.copy_state()).unwrap();
    restarted.scrub().await.unwrap();
}

#[tokio::test]
async fn the_scrub_finds_damage_that_the_cache_hides() {
    for name in ["db", "conf", "snap.", "blobs"] {
        let fixture = Fixture::new(Sizes::default());
        apply(&fixture.state(), 1..=1);
        fixture.state().apply(&entry_with_blob(2)).unwrap();
        fixture.checkpoint().await;
        let expected = rows(&fixture.state());

        let mut paths = fixture.storage.store.other_files().await.unwrap();
        paths.retain(|path| {
            let relative = path.strip_prefix(fixture.dir.path()).unwrap();
            path.is_file() && relative.to_str().unwrap().starts_with(name)
        });
        let path = paths.last().unwrap();
        let file = fs::File::options().write(true).open(path).unwrap();
        let offset = if name == "db" { 100_000 } else { 5 };
        file.write_all_at(b"rot", offset).unwrap();

        assert!(rows(&fixture.state()) == expected);
        let scrubbed = fixture.scrub().await;
        assert!(matches!(scrubbed, Err(StorageError::Damaged(_))), "{name}");
    }
}
