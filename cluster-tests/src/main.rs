//! The `tally` command under another name. Cargo builds, for a package's tests, only that package's binaries.

fn main() -> std::process::ExitCode {
    tallystream::cli::main()
}
