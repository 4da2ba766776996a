//! Log lines in go-camo's layout, on standard error.

use std::fmt::{self, Write};
use std::io::{self, Write as _};
use std::sync::Arc;

use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use super::log_queue::{DroppedLines, LogQueue};
use crate::util::is_invisible;

/// The limit on a logged value, in characters.
const MAX_VALUE_LENGTH: usize = 2048;

/// The operator's choices for the log, which also format its lines.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) verbose: bool,
    pub(crate) timestamps: bool,
    pub(crate) json: bool,
}

/// The running log. Dropping it writes out what is still queued.
pub(crate) struct Log(Arc<LogQueue>);

impl Log {
    pub(crate) fn dropped_lines(&self) -> DroppedLines {
        Arc::clone(&self.0.dropped)
    }

    /// Writes text as it is, after the lines that have been logged.
    pub(crate) fn print(&self, text: &str) {
        let _ = (&*self.0).write_all(text.as_bytes());
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.0.wait_until_written();
    }
}

pub(crate) fn start(settings: Settings) -> io::Result<Log> {
    let queue = Arc::new(LogQueue::start()?);
    let lines = tracing_subscriber::fmt::layer()
        // Otherwise a closed standard error would be reported on standard error, which panics.
        .log_internal_errors(false)
        .event_format(settings)
        .with_writer(Arc::clone(&queue));
    let level = if settings.verbose {
        Level::DEBUG
    } else {
        Level::INFO
    };
    // Only our own events are known to hold no credentials.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    // This fails only if there is a subscriber already.
    let _ = tracing_subscriber::registry()
        .with(lines)
        .with(ours)
        .try_init();
    Ok(Log(queue))
}

impl<S, N> FormatEvent<S, N> for Settings
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut fields = EventFields::default();
        event.record(&mut fields);
        let time = self
            .timestamps
            .then(|| ("time", format!("{:.9}", jiff::Timestamp::now())));
        let level = match *event.metadata().level() {
            Level::ERROR => "F",
            Level::WARN => "W",
            Level::INFO => "I",
            _ => "D",
        };
        let main = time
            .into_iter()
            .chain([("level", level.into()), ("msg", fields.message)]);
        if !self.json {
            write_pairs(&mut line, main.chain(fields.extra), false)?;
            return writeln!(line);
        }
        line.write_char('{')?;
        write_pairs(&mut line, main, true)?;
        if !fields.extra.is_empty() {
            line.write_str(", \"extra\": {")?;
            write_pairs(&mut line, fields.extra.into_iter(), true)?;
            line.write_char('}')?;
        }
        writeln!(line, "}}")
    }
}

fn write_pairs(
    line: &mut Writer,
    pairs: impl Iterator<Item = (&'static str, String)>,
    json: bool,
) -> fmt::Result {
    for (index, (name, value)) in pairs.enumerate() {
        if index > 0 {
            line.write_str(if json { ", " } else { " " })?;
        }
        match json {
            true => write!(line, "\"{name}\": {}", Quoted(&value))?,
            false => write!(line, "{name}={}", Quoted(&value))?,
        }
    }
    Ok(())
}

/// The message and the other fields of one log event.
#[derive(Default)]
struct EventFields {
    message: String,
    extra: Vec<(&'static str, String)>,
}

impl Visit for EventFields {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            name => self.extra.push((name, format!("{value:?}"))),
        }
    }
}

/// A JSON string with every invisible character escaped, so that text from a stranger can
/// neither end a field or a line nor drive a terminal.
struct Quoted<'a>(&'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        let mut characters = self.0.chars();
        for character in characters.by_ref().take(MAX_VALUE_LENGTH) {
            match character {
                '"' | '\\' => write!(f, "\\{character}")?,
                '\n' => f.write_str("\\n")?,
                _ if is_invisible(character) => {
                    for unit in character.encode_utf16(&mut [0; 2]) {
                        write!(f, "\\u{unit:04x}")?;
                    }
                }
                _ => f.write_char(character)?,
            }
        }
        f.write_str(if characters.next().is_some() {
            "…\""
        } else {
            "\""
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text() {
        let quoted = Quoted("a\" b=\"\\\r\n\x1b[0m\u{85}\u{2028}ü").to_string();
        assert_eq!(quoted, r#""a\" b=\"\\\u000d\n\u001b[0m\u0085\u2028ü""#);
        let quoted = Quoted("\u{200f}\u{61c}\u{e0041}").to_string();
        assert_eq!(quoted, r#""\u200f\u061c\udb40\udc41""#);
    }
}
