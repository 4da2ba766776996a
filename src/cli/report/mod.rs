//! `camod report`: what camod's logs say about sites, images, pages, the cache and keys.
//!
//! `parse` finds the request in a line, and the `summary` adds it to a few of `tally`'s bounded tables.
//! `print` makes text or JSON of those.

pub(crate) mod parse;
mod print;
mod summary;
mod tally;

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use super::flags::ReportFlags;
use super::output::{self, CliResult};
use crate::files::{Lines, ReadError};
use crate::util::Printable;
use summary::Summary;

/// The name of standard input among the files.
const STANDARD_INPUT: &str = "-";
const FROM_JOURNAL: &str = "journalctl -u camod -o short-iso | camod report";

/// A log that cannot be read fails the command, after the report on all that could.
pub(super) fn run(report: &ReportFlags) -> CliResult {
    let files = match &report.files[..] {
        [] if io::stdin().is_terminal() => {
            return Err(format!("name a log, or pipe one in: {FROM_JOURNAL}").into());
        }
        [] => &[PathBuf::from(STANDARD_INPUT)],
        files => files,
    };
    let (mut summary, mut failures) = (Summary::default(), Vec::new());
    for path in files {
        if let Err(cause) = read(path, &mut summary) {
            failures.push(format!("{}: {cause}", Printable(&path.to_string_lossy())));
        }
    }
    let has_lines = summary.all.requests > 0 || summary.failed > 0;
    if has_lines || failures.is_empty() {
        output::print_with(|out| match report.json {
            true => output::write_json(&print::as_json(&summary), out),
            false => print::write_tables(&summary, out),
        })?;
    }
    if summary.all.requests == 0 && failures.is_empty() {
        output::note(format_args!(
            "camod logs failed fetches by default, and all requests only with --access-log"
        ));
    }
    if has_lines && summary.period.is_none() {
        output::note(format_args!(
            "no line has a time with a year; for the journal's, run {FROM_JOURNAL}"
        ));
    }
    match failures.is_empty() {
        true => Ok(()),
        false => Err(failures.join("\nerror: ").into()),
    }
}

fn read(path: &Path, summary: &mut Summary) -> Result<(), ReadError> {
    let log: Box<dyn Read> = match path == STANDARD_INPUT {
        true => Box::new(io::stdin().lock()),
        false => Box::new(File::open(path)?),
    };
    let mut lines = Lines::of(log)?.endless();
    loop {
        let text = match lines.next_text() {
            Ok(None) => return Ok(()),
            Ok(Some((_, text))) if text.is_empty() => continue,
            Ok(Some((_, text))) => text,
            Err(ReadError::LongLine(_) | ReadError::NotText(_)) => "".into(),
            Err(error) => return Err(error),
        };
        if parse::with_request(&text, |request| summary.add(request)).is_none() {
            summary.other_lines += 1;
        }
    }
}
