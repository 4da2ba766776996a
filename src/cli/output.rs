//! What the commands share for printing and for ending.

use std::error::Error;
use std::fmt::Display;
use std::io::{self, BufWriter, StdoutLock, Write};
use std::process::ExitCode;

use serde_json::Value;

use crate::files::Diagnostics;
use crate::util::{BoxError, Printable, is_invisible};

/// The result of a command, or of a step of one.
pub(super) type CliResult<T = ()> = Result<T, BoxError>;

pub(super) fn print(text: std::fmt::Arguments) -> CliResult {
    Ok(io::stdout().write_fmt(text)?)
}

/// Prints what `write` writes, for as long as somebody reads it.
pub(super) fn print_with(
    write: impl FnOnce(&mut BufWriter<StdoutLock>) -> io::Result<()>,
) -> CliResult {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if is_broken_pipe(&error) => Ok(()),
        written => Ok(written?),
    }
}

/// Writes JSON with every invisible character escaped. JSON allows some that a terminal would obey.
pub(super) fn write_json(value: &Value, out: &mut impl Write) -> io::Result<()> {
    for character in format!("{value:#}\n").chars() {
        if character == '\n' || !is_invisible(character) {
            write!(out, "{character}")?;
            continue;
        }
        for unit in character.encode_utf16(&mut [0; 2]) {
            write!(out, "\\u{unit:04x}")?;
        }
    }
    Ok(())
}

/// Prints the warnings about the files of a command that runs once.
pub(super) fn print_warnings(warnings: &Diagnostics) {
    for warning in warnings.drawn_as_warnings() {
        let _ = writeln!(io::stderr(), "{warning}\n");
    }
}

pub(super) fn note(text: std::fmt::Arguments) {
    let _ = writeln!(io::stderr(), "note: {}", Printable(&text.to_string()));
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
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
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

/// A number and its noun, such as `1 rule` or `2 rules`.
pub(super) fn counted(count: impl Display, noun: &str) -> String {
    let count = count.to_string();
    let ending = if count == "1" { "" } else { "s" };
    format!("{count} {noun}{ending}")
}
