//! The `tally` command under another name. The tests of this package need a binary of their own,
//! because Cargo builds only a package's own binaries for its tests.

fn main() -> std::process::ExitCode {
    tallystream::cli::main()
}
