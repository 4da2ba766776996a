//! Log lines in go-camo's layout, on standard error.

use std::cell::Cell;
use std::fmt::{self, Write};
use std::io;
use std::sync::Arc;

use jiff::Timestamp;
use jiff::fmt::temporal::DateTimePrinter;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;

use super::log_queue::{DroppedLines, LogQueue};
use crate::util::is_invisible;

/// The limit on a logged value, in characters.
const MAX_VALUE_LENGTH: usize = 2048;

/// The operator's choices for the log.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) verbose: bool,
    pub(crate) timestamps: bool,
    pub(crate) json: bool,
}

/// The running log. Dropping it writes out what is still queued.
pub(crate) struct Log(Arc<LogQueue>);

/// The layer that makes a line of each event. With an access log it runs for every request, so it
/// allocates nothing.
struct Formatter {
    settings: Settings,
    queue: Arc<LogQueue>,
}

/// A line that is being written.
struct Line {
    text: String,
    is_json: bool,
    /// Whether JSON's object `extra` has been opened.
    has_extra: bool,
}

/// The inside of a JSON string with every invisible character escaped, so that text from a stranger
/// can neither end a field or a line nor drive a terminal.
struct Quoted<'a> {
    line: &'a mut String,
    /// The number of characters that it may still take.
    room: usize,
}

thread_local! {
    /// The memory of this thread's last line.
    static BUFFER: Cell<String> = const { Cell::new(String::new()) };
}

impl Log {
    pub(crate) fn dropped_lines(&self) -> DroppedLines {
        Arc::clone(&self.0.dropped)
    }

    /// Writes text as it is, after the lines that have been logged.
    pub(crate) fn print(&self, text: &str) {
        self.0.push(text);
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.0.wait_until_written();
    }
}

pub(crate) fn start(settings: Settings) -> io::Result<Log> {
    let queue = LogQueue::start()?;
    let lines = Formatter {
        settings,
        queue: Arc::clone(&queue),
    };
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

impl<S: Subscriber> Layer<S> for Formatter {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let Settings {
            timestamps, json, ..
        } = self.settings;
        let mut text = BUFFER.try_with(Cell::take).unwrap_or_default();
        text.clear();
        let syntax = |as_json, as_text| if json { as_json } else { as_text };
        text.push_str(syntax("{", ""));
        if timestamps {
            text.push_str(syntax(r#""time": ""#, r#"time=""#));
            let printer = DateTimePrinter::new().precision(Some(9));
            let _ = printer.print_timestamp(&Timestamp::now(), &mut text);
            text.push_str(syntax(r#"", "#, r#"" "#));
        }
        text.push_str(syntax(r#""level": "#, "level="));
        text.push_str(match *event.metadata().level() {
            Level::ERROR => r#""F""#,
            Level::WARN => r#""W""#,
            Level::INFO => r#""I""#,
            _ => r#""D""#,
        });
        let mut line = Line {
            text,
            is_json: json,
            has_extra: false,
        };
        // The message is the first of the fields.
        event.record(&mut line);
        line.text.push_str(match line.has_extra {
            true => "}}\n",
            false => syntax("}\n", "\n"),
        });
        self.queue.push(&line.text);
        let _ = BUFFER.try_with(|buffer| buffer.set(line.text));
    }
}

impl Line {
    fn add(&mut self, field: &Field, write_value: impl FnOnce(&mut Quoted) -> fmt::Result) {
        let line = &mut self.text;
        match (field.name(), self.is_json) {
            ("message", true) => line.push_str(r#", "msg": ""#),
            ("message", false) => line.push_str(r#" msg=""#),
            (name, true) if self.has_extra => line.extend([r#", ""#, name, r#"": ""#]),
            (name, true) => {
                self.has_extra = true;
                line.extend([r#", "extra": {""#, name, r#"": ""#]);
            }
            (name, false) => {
                line.push(' ');
                line.push_str(name);
                line.push_str(r#"=""#);
            }
        }
        let room = MAX_VALUE_LENGTH;
        let _ = write_value(&mut Quoted { line, room });
        line.push('"');
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, |out| out.write_str(value));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.record_str(field, itoa::Buffer::new().format(value));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.add(field, |out| write!(out, "{value:?}"));
    }
}

/// It never fails, since some `Display`s panic if their writer does.
impl Write for Quoted<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let is_plain = |byte| matches!(byte, b' '..=b'~') & (byte != b'"') & (byte != b'\\');
        if text.len() <= self.room && text.bytes().fold(true, |all, byte| all & is_plain(byte)) {
            self.room -= text.len();
            self.line.push_str(text);
            return Ok(());
        }
        for character in text.chars() {
            let Some(room) = self.room.checked_sub(1) else {
                if !self.line.ends_with('…') {
                    self.line.push('…');
                }
                break;
            };
            self.room = room;
            match character {
                '"' | '\\' => self.line.extend(['\\', character]),
                '\n' => self.line.push_str("\\n"),
                _ if is_invisible(character) => {
                    for unit in character.encode_utf16(&mut [0; 2]) {
                        write!(self.line, "\\u{unit:04x}")?;
                    }
                }
                _ => self.line.push(character),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quoted(pieces: &[&str], room: usize) -> String {
        let mut line = String::new();
        let mut out = Quoted {
            line: &mut line,
            room,
        };
        pieces
            .iter()
            .for_each(|piece| out.write_str(piece).unwrap());
        line
    }

    #[test]
    fn text_stays_text() {
        let text = quoted(&["a\" b=\"\\\r\n\x1b[0m\u{85}\u{2028}ü"], 99);
        assert_eq!(text, r#"a\" b=\"\\\u000d\n\u001b[0m\u0085\u2028ü"#);
        let text = quoted(&["\u{200f}\u{61c}\u{e0041}", "\x7f"], 99);
        assert_eq!(text, r#"\u200f\u061c\udb40\udc41\u007f"#);
    }

    #[test]
    fn a_value_is_cut_once_however_it_is_written() {
        assert_eq!(quoted(&["aü", "cd", ""], 4), "aücd");
        assert_eq!(quoted(&["aü", "cde", "f"], 4), "aücd…");
    }
}
