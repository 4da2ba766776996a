//! The `camod` binary. It keeps the system's allocator, since mimalloc takes more memory for bodies
//! of 100 KiB and for a million rules.

fn main() -> std::process::ExitCode {
    camod::cli::camod()
}
