//! The `camod` binary.

fn main() -> std::process::ExitCode {
    camod::cli::camod()
}
