//! The `url-tool` binary.

fn main() -> std::process::ExitCode {
    camod::cli::url_tool()
}
