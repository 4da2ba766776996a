//! What the commands share for printing and for ending.

use std::error::Error;
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use crate::util::{BoxError, Printable};

/// The result of a command, or of a step of one.
pub(super) type CliResult<T = ()> = Result<T, BoxError>;

pub(super) fn print(text: std::fmt::Arguments) -> CliResult {
    Ok(io::stdout().write_fmt(text)?)
}

pub(super) fn exit_code(outcome: CliResult) -> ExitCode {
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            print_error(&*error);
            ExitCode::FAILURE
        }
    }
}

/// The exit status of a command that says yes or no: 0 or 1, and 2 if it could not tell.
pub(super) fn verdict_code(outcome: CliResult<bool>) -> ExitCode {
    match outcome {
        Ok(is_yes) => u8::from(!is_yes).into(),
        Err(error) => {
            if !error.downcast_ref().is_some_and(is_broken_pipe) {
                print_error(&*error);
            }
            2.into()
        }
    }
}

fn print_error(error: &dyn Error) {
    let _ = io::stderr().write_all(error_line(error).as_bytes());
}

pub(super) fn error_line(error: &dyn Error) -> String {
    format!("error: {error}\n")
}

/// Whether the program that reads our output has exited, as `head` does.
pub(super) fn is_broken_pipe(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::BrokenPipe
}

/// Prints the line by which `camod check` says that a file is valid.
pub(super) fn list_file(
    out: &mut impl Write,
    name: &str,
    format: impl Display,
    rule_count: usize,
) -> io::Result<()> {
    let noun = if rule_count == 1 { "rule" } else { "rules" };
    writeln!(out, "{}: {format}, {rule_count} {noun}", Printable(name))
}
