//! The lock on a data directory, its identity, and setting its files aside.

use tallystream_core::machine::encoding::strict;

use super::*;

#[test]
fn a_directory_that_is_newer_foreign_or_in_use_is_refused() {
    let dir = TempDir::new().unwrap();
    let refusal = |result: Result<(), StorageError>| result.unwrap_err().to_string();
    let locked = DataDir::lock(dir.path()).unwrap();
    assert!(refusal(DataDir::lock(dir.path()).map(drop)).contains("in use"));
    locked
        .set_up(&Default::default(), &Environment::of_system())
        .unwrap();
    drop(
        locked
            .open(&Default::default(), setup(Sizes::default()))
            .map(|storage| storage.close()),
    );
    let intact = fs::read(dir.path().join("identity")).unwrap();
    fs::write(dir.path().join("identity"), "tallystream format 3\n").unwrap();
    assert!(refusal(locked.identity().map(drop)).contains("has format 3"));
    fs::write(
        dir.path().join("identity"),
        [&intact[..19], b"3", &intact[20..]].concat(),
    )
    .unwrap();
    assert!(refusal(locked.identity().map(drop)).contains("fails its checksum"));
    fs::remove_file(dir.path().join("identity")).unwrap();
    assert!(refusal(locked.identity().map(drop)).contains("`identity` is missing"));

    let foreign = TempDir::new().unwrap();
    fs::write(foreign.path().join("notes.txt"), "mine").unwrap();
    assert!(
        refusal(DataDir::lock(foreign.path()).map(drop))
            .contains("not a Tallystream data directory")
    );
    assert_eq!(fs::read_dir(foreign.path()).unwrap().count(), 1);
}

#[test]
fn the_identity_has_the_format_of_its_level_and_no_unknown_field() {
    use tallystream_proto::peer::Identity;

    let dir = TempDir::new().unwrap();
    let locked = DataDir::lock(dir.path()).unwrap();
    for (format, line) in [(0, "tallystream format 1\n"), (2, "tallystream format 2\n")] {
        let identity = Identity {
            format,
            ..Identity::default()
        };
        locked.save_identity(&identity).unwrap();
        assert!(
            fs::read(dir.path().join("identity"))
                .unwrap()
                .starts_with(line.as_bytes())
        );
        assert_eq!(locked.identity().unwrap(), Some(identity));
    }
    let later = [
        b"tallystream format 2\n".to_vec(),
        strict::field(50, b"zone"),
    ]
    .concat();
    fs::write(
        dir.path().join("identity"),
        crate::storage::disk::with_checksum(later),
    )
    .unwrap();
    assert!(
        matches!(locked.identity(), Err(StorageError::Refused(why)) if why.starts_with("field 50 of Identity"))
    );
}

#[test]
fn a_crash_while_the_files_are_set_aside_loses_none_of_them() {
    let dir = TempDir::new().unwrap();
    let locked = DataDir::lock(dir.path()).unwrap();
    locked
        .set_up(&Default::default(), &Environment::of_system())
        .unwrap();
    fs::create_dir(dir.path().join("damaged.new")).unwrap();
    fs::rename(
        dir.path().join("identity"),
        dir.path().join("damaged.new/identity"),
    )
    .unwrap();
    assert!(matches!(locked.identity(), Err(StorageError::Damaged(_))));
    let folder = locked.set_aside(Environment::of_system().now()).unwrap();
    assert!(
        ["identity", "wal/manifest", "state/db"]
            .iter()
            .all(|name| folder.join(name).exists())
    );
    assert_eq!(
        (
            locked.identity().unwrap(),
            DataDir::set_aside_in(dir.path())
        ),
        (None, vec![folder])
    );
}
