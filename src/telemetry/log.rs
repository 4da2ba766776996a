//! Log lines in go-camo's layout, on standard error.

use std::fmt::{self, Write};

use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) verbose: bool,
    pub(crate) timestamps: bool,
}

pub(crate) fn start(settings: Settings) {
    let level = if settings.verbose {
        Level::DEBUG
    } else {
        Level::INFO
    };
    let lines = tracing_subscriber::fmt::layer()
        // It would report a closed standard error there, and panic.
        .log_internal_errors(false)
        .event_format(settings)
        .with_writer(std::io::stderr);
    // Only our own events are known to hold no credentials.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    // This fails only where a program that embeds us has a subscriber already.
    let _ = tracing_subscriber::registry()
        .with(lines)
        .with(ours)
        .try_init();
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
        let mut fields = Fields::default();
        event.record(&mut fields);
        if self.timestamps {
            write!(line, "time=\"{:.9}\" ", jiff::Timestamp::now())?;
        }
        let level = event
            .metadata()
            .level()
            .as_str()
            .get(..1)
            .unwrap_or_default();
        write!(line, "level=\"{level}\" msg={}", Quoted(&fields.message))?;
        for (name, value) in &fields.extra {
            write!(line, " {name}={}", Quoted(value))?;
        }
        writeln!(line)
    }
}

#[derive(Default)]
struct Fields {
    message: String,
    extra: Vec<(&'static str, String)>,
}

impl Visit for Fields {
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

/// A JSON string with every control character escaped, so that text from a stranger can
/// neither end a field or a line nor drive a terminal.
struct Quoted<'a>(&'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for character in self.0.chars() {
            match character {
                '"' | '\\' => write!(f, "\\{character}")?,
                '\n' => f.write_str("\\n")?,
                // Line separators and changes of writing direction count too.
                '\0'..' '
                | '\u{7f}'..='\u{9f}'
                | '\u{2028}'..='\u{202e}'
                | '\u{2066}'..='\u{2069}' => {
                    write!(f, "\\u{:04x}", u32::from(character))?;
                }
                _ => f.write_char(character)?,
            }
        }
        f.write_char('"')
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text() {
        let quoted = Quoted("a\" b=\"\\\r\n\x1b[0m\u{85}\u{2028}ü").to_string();
        assert_eq!(quoted, r#""a\" b=\"\\\u000d\n\u001b[0m\u0085\u2028ü""#);
    }
}
