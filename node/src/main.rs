//! The `tally` binary.

/// Writes allocate small pieces on one thread and free them on another, which the system allocator
/// does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    tallystream::cli::main()
}
