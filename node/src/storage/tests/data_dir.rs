//! The lock on a data directory, its identity, and setting its files aside.

use tallystream_core::machine::encoding::strict;
use tallystream_proto::peer::Identity;

use super::*;
use crate::storage::disk::with_checksum;

/// The words of the error that `result` has to be.
fn error_of<T>(result: Result<T, StorageError>) -> String {
    result.map(drop).unwrap_err().to_string()
}

#[test]
fn a_directory_that_is_newer_foreign_or_in_use_is_refused() {
    let dir = TempDir::new().unwrap();
    let locked = DataDir::lock(dir.path()).unwrap();
    assert!(error_of(DataDir::lock(dir.path())).contains("in use"));

    let identity = Identity::default();
    locked.set_up(&identity, &Environment::of_system()).unwrap();
    if let Ok(storage) = locked.open(&identity, setup(Sizes::default())) {
        storage.close();
    }
    let file = dir.path().join("identity");
    let intact = fs::read(&file).unwrap();

    fs::write(&file, "tallystream format 3\n").unwrap();
    assert!(error_of(locked.identity()).contains("has format 3"));

    // A file in which only the version's digit has changed is damaged, and not newer.
    fs::write(&file, [&intact[..19], b"3", &intact[20..]].concat()).unwrap();
    assert!(error_of(locked.identity()).contains("fails its checksum"));

    fs::remove_file(&file).unwrap();
    assert!(error_of(locked.identity()).contains("`identity` is missing"));

    let foreign = TempDir::new().unwrap();
    fs::write(foreign.path().join("notes.txt"), "mine").unwrap();
    let refusal = error_of(DataDir::lock(foreign.path()));
    assert!(refusal.contains("not a Tallystream data directory"));
    assert_eq!(fs::read_dir(foreign.path()).unwrap().count(), 1);
}

#[test]
fn the_identity_has_the_format_of_its_level_and_no_unknown_field() {
    let dir = TempDir::new().unwrap();
    let file = dir.path().join("identity");
    let locked = DataDir::lock(dir.path()).unwrap();
    for (format, line) in [(0, "tallystream format 1\n"), (2, "tallystream format 2\n")] {
        let identity = Identity {
            format,
            ..Identity::default()
        };
        locked.save_identity(&identity).unwrap();
        assert!(fs::read(&file).unwrap().starts_with(line.as_bytes()));
        assert_eq!(locked.identity().unwrap(), Some(identity));
    }

    let mut with_unknown_field = b"tallystream format 2\n".to_vec();
    with_unknown_field.extend(strict::field(50, b"zone"));
    fs::write(&file, with_checksum(with_unknown_field)).unwrap();
    let Err(StorageError::Refused(why)) = locked.identity() else {
        panic!("the identity was not refused");
    };
    assert!(why.starts_with("field 50 of Identity"));
}

#[test]
fn a_crash_while_the_files_are_set_aside_loses_none_of_them() {
    let dir = TempDir::new().unwrap();
    let env = Environment::of_system();
    let locked = DataDir::lock(dir.path()).unwrap();
    locked.set_up(&Identity::default(), &env).unwrap();

    // The crash comes when only the identity has been moved.
    let unfinished = dir.path().join("damaged.new");
    fs::create_dir(&unfinished).unwrap();
    fs::rename(dir.path().join("identity"), unfinished.join("identity")).unwrap();
    assert!(matches!(locked.identity(), Err(StorageError::Damaged(_))));

    let folder = locked.set_aside(env.now()).unwrap();
    for name in ["identity", "wal/manifest", "state/db"] {
        assert!(folder.join(name).exists(), "{name}");
    }
    assert_eq!(locked.identity().unwrap(), None);
    assert_eq!(DataDir::set_aside_in(dir.path()), [folder]);
}
