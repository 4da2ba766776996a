//! The two programs. This module is public for their `main` alone, and is not API.

mod environment;
mod flags;
mod start;
mod url_tool;
mod values;

use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// Runs `camod`.
pub fn camod() -> ExitCode {
    exit_code(start::run(environment::parse()))
}

/// Runs `url-tool`.
pub fn url_tool() -> ExitCode {
    exit_code(url_tool::run(environment::parse()))
}

fn exit_code(outcome: Outcome) -> ExitCode {
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error}");
            ExitCode::FAILURE
        }
    }
}
