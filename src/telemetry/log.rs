//! Log lines in go-camo's layout, on standard error.
//!
//! They go through a queue to a thread that writes them, so that a stuck log stalls neither a request
//! nor the exit.

use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, BufWriter, Write as _};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{mem, thread};

use jiff::Timestamp;
use jiff::fmt::temporal::DateTimePrinter;
use parking_lot::{Condvar, Mutex};
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber, warn};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;

use crate::util::is_invisible;

/// The limit on a logged value, in characters.
const MAX_VALUE_LENGTH: usize = 2048;
const USUAL_LINE_SIZE: usize = 512;
/// The limit on lines that wait for the thread. Further ones are dropped.
const MAX_QUEUED_LINES: usize = 8192;
/// The pause after each batch of lines. Waking the thread for every line would cost half as much CPU
/// as the request that it logs.
const BATCH_INTERVAL: Duration = Duration::from_millis(10);
/// The limit on one write of several lines. A pipe keeps that much whole among other writers.
const MAX_WRITE_SIZE: usize = 4096;
/// The same for a regular file, which keeps any write whole. Larger writes halve the thread's work.
const MAX_FILE_WRITE_SIZE: usize = 64 << 10;
/// The limit on the memory that a batch keeps for the next one.
const MAX_KEPT_SIZE: usize = 256 << 10;
/// The limit on the wait for the last lines to be written.
const MAX_FLUSH_TIME: Duration = Duration::from_secs(1);

/// The message of the line that follows a gap in the log, and counts the lines that are missing.
pub(crate) const LINES_DROPPED: &str = "log lines were dropped";

/// The count of lines that have found the queue full.
pub(crate) type DroppedLines = Arc<AtomicU64>;

/// The operator's choices for the log.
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

/// The layer that makes a line of each event.
struct Formatter {
    settings: Settings,
    queue: Arc<LogQueue>,
}

impl<S: Subscriber> Layer<S> for Formatter {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = Line {
            text: String::with_capacity(USUAL_LINE_SIZE),
            is_json: self.settings.json,
            has_extra: false,
        };
        line.begin(self.settings.timestamps, *event.metadata().level());
        // The message is the first of the fields.
        event.record(&mut line);
        line.end();
        self.queue.push(&line.text);
    }
}

/// A line that is being written.
struct Line {
    text: String,
    is_json: bool,
    /// Whether JSON's object `extra` has been opened.
    has_extra: bool,
}

impl Line {
    /// Writes the punctuation of this line's layout.
    fn punctuate(&mut self, in_json: &str, in_text: &str) {
        self.text
            .push_str(if self.is_json { in_json } else { in_text });
    }

    fn begin(&mut self, has_time: bool, level: Level) {
        self.punctuate("{", "");
        if has_time {
            self.punctuate(r#""time": ""#, r#"time=""#);
            let printer = DateTimePrinter::new().precision(Some(9));
            let _ = printer.print_timestamp(&Timestamp::now(), &mut self.text);
            self.punctuate(r#"", "#, r#"" "#);
        }
        self.punctuate(r#""level": "#, "level=");
        self.text.push_str(match level {
            Level::ERROR => r#""F""#,
            Level::WARN => r#""W""#,
            Level::INFO => r#""I""#,
            _ => r#""D""#,
        });
    }

    fn add(&mut self, field: &Field, write_value: impl FnOnce(&mut Quoted) -> fmt::Result) {
        self.punctuate(r#", ""#, " ");
        if field.name() == "message" {
            self.text.push_str("msg");
        } else {
            if !self.has_extra {
                self.has_extra = true;
                self.punctuate(r#"extra": {""#, "");
            }
            self.text.push_str(field.name());
        }
        self.punctuate(r#"": ""#, r#"=""#);
        let _ = write_value(&mut Quoted {
            line: &mut self.text,
            room: MAX_VALUE_LENGTH,
        });
        self.text.push('"');
    }

    fn end(&mut self) {
        if self.has_extra {
            self.punctuate("}", "");
        }
        self.punctuate("}\n", "\n");
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, |out| out.write_str(value));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.add(field, |out| write!(out, "{value:?}"));
    }
}

/// The inside of a JSON string with every invisible character escaped, so that text from a stranger
/// can neither end a field or a line nor drive a terminal.
struct Quoted<'a> {
    line: &'a mut String,
    /// The number of characters that it may still take.
    room: usize,
}

/// It never fails, since some `Display`s panic if their writer does.
impl fmt::Write for Quoted<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // Most values need no escape, and copying them whole takes half the time.
        let is_plain = |byte| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\';
        if text.len() <= self.room && text.bytes().all(is_plain) {
            self.room -= text.len();
            self.line.push_str(text);
            return Ok(());
        }
        for character in text.chars() {
            if self.room == 0 {
                if !self.line.ends_with('…') {
                    self.line.push('…');
                }
                break;
            }
            self.room -= 1;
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

/// A writer to standard error that never blocks. Each line is queued or dropped whole.
#[derive(Default)]
struct LogQueue {
    state: Mutex<Queued>,
    has_lines: Condvar,
    has_written: Condvar,
    dropped: DroppedLines,
}

/// The lines that have yet to be written.
#[derive(Default)]
struct Queued {
    /// Those that the thread has not taken, as one text.
    text: String,
    waiting: usize,
    /// The number that the thread is writing.
    taken: usize,
}

impl LogQueue {
    fn start() -> io::Result<Arc<Self>> {
        let queue = Arc::new(Self::default());
        let own = Arc::clone(&queue);
        let write_size = if is_stderr_a_file().unwrap_or(false) {
            MAX_FILE_WRITE_SIZE
        } else {
            MAX_WRITE_SIZE
        };
        thread::Builder::new().name("log".into()).spawn(move || {
            let mut log = BufWriter::with_capacity(write_size, io::stderr());
            let mut batch = String::new();
            let mut told = 0;
            loop {
                own.write_batch(&mut batch, &mut log);
                let count = own.dropped.load(Relaxed) - told;
                if count > 0 {
                    told += count;
                    warn!(count, "{LINES_DROPPED}");
                }
                thread::sleep(BATCH_INTERVAL);
            }
        })?;
        Ok(queue)
    }

    fn push(&self, line: &str) {
        let mut queued = self.state.lock();
        if queued.waiting + queued.taken >= MAX_QUEUED_LINES {
            self.dropped.fetch_add(1, Relaxed);
            return;
        }
        queued.text.push_str(line);
        queued.waiting += 1;
        drop(queued);
        self.has_lines.notify_one();
    }

    /// Waits until the queued lines have been written, or the log has proved to be stuck.
    fn wait_until_written(&self) {
        let has_more = |queued: &mut Queued| queued.waiting + queued.taken > 0;
        let mut queued = self.state.lock();
        self.has_written
            .wait_while_for(&mut queued, has_more, MAX_FLUSH_TIME);
    }

    /// Waits for lines, and writes all that there are.
    fn write_batch(&self, batch: &mut String, log: &mut BufWriter<impl io::Write>) {
        let mut queued = self.state.lock();
        self.has_lines
            .wait_while(&mut queued, |queued| queued.waiting == 0);
        mem::swap(batch, &mut queued.text);
        queued.taken = mem::take(&mut queued.waiting);
        drop(queued);
        for line in batch.split_inclusive('\n') {
            let _ = log.write_all(line.as_bytes());
        }
        let _ = log.flush();
        batch.clear();
        batch.shrink_to(MAX_KEPT_SIZE);
        self.state.lock().taken = 0;
        self.has_written.notify_all();
    }
}

fn is_stderr_a_file() -> io::Result<bool> {
    let stderr = File::from(io::stderr().as_fd().try_clone_to_owned()?);
    Ok(stderr.metadata()?.is_file())
}

#[cfg(test)]
mod tests {
    use std::iter;
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixDatagram;

    use super::*;

    fn quoted(pieces: &[&str], room: usize) -> String {
        let mut line = String::new();
        let mut out = Quoted {
            line: &mut line,
            room,
        };
        for piece in pieces {
            out.write_str(piece).unwrap();
        }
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

    #[test]
    fn waiting_lines_share_a_write_and_none_is_split() {
        let queue = LogQueue::default();
        for length in [2000, 2000, 2000, 5000, 10, 10] {
            queue.push(&("x".repeat(length - 1) + "\n"));
        }
        // Each write arrives as one datagram.
        let (log, reader) = UnixDatagram::pair().unwrap();
        let mut log = BufWriter::with_capacity(MAX_WRITE_SIZE, File::from(OwnedFd::from(log)));
        queue.write_batch(&mut String::new(), &mut log);
        reader.set_nonblocking(true).unwrap();
        let writes = iter::from_fn(|| reader.recv(&mut [0; 8192]).ok());
        assert_eq!(writes.collect::<Vec<_>>(), [4000, 2000, 5000, 20]);
    }
}
