//! What `camod fetch` prints: a line for each step and a verdict, or one JSON object.

use std::fmt::Debug;
use std::io::{self, Write};
use std::mem;
use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Map, Value, json};
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, registry};

use super::advice;
use crate::cli::output::CliResult;
use crate::config::flags::Flags;
use crate::config::values::value;
use crate::refusal::Refusal;
use crate::util::Printable;

/// The limit on a printed value, in characters.
const MAX_VALUE_LENGTH: usize = 2048;

/// How the request ended.
pub(super) enum Outcome {
    Served {
        content_type: String,
        bytes: u64,
    },
    Refused(Refusal),
    /// The body broke off after a 200.
    Aborted(Refusal),
}

/// The receiver of the proxy's events. Clones share their steps.
#[derive(Clone)]
pub(super) struct Report {
    is_json: bool,
    /// `None` before the request begins.
    progress: Arc<Mutex<Option<Progress>>>,
}

/// The steps so far, and their clock.
struct Progress {
    steps: Vec<Map<String, Value>>,
    began: Instant,
    last_step_at: Instant,
}

impl Report {
    /// Begins to print the warnings, on standard error.
    pub(super) fn start(is_json: bool) -> CliResult<Self> {
        let report = Self {
            is_json,
            progress: Arc::default(),
        };
        // Only our own events are known to hold no credentials.
        let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), Level::TRACE);
        registry().with(report.clone()).with(ours).try_init()?;
        Ok(report)
    }

    /// Begins the request. What came before, such as the download of a list, is no step of it.
    pub(super) fn start_clock(&self) {
        *self.progress.lock() = Some(Progress::new());
    }

    /// Prints the verdict and any advice.
    pub(super) fn end(&self, outcome: &Outcome, flags: &Flags) -> io::Result<()> {
        let Progress { steps, began, .. } =
            self.progress.lock().take().unwrap_or_else(Progress::new);
        let refusal = outcome.refusal();
        let (status, client_gets) = outcome.response(flags);
        let cause = refusal.map(|refusal| safe(&refusal.to_string()));
        let lines = advice::lines(refusal, &steps, flags);
        let advice: Vec<_> = lines.iter().map(|line| safe(line)).collect();
        let seconds = began.elapsed().as_secs_f64();
        let mut out = io::stdout().lock();
        if self.is_json {
            let (content_type, bytes) = match outcome {
                Outcome::Served {
                    content_type,
                    bytes,
                } => (Some(safe(content_type)), Some(bytes)),
                _ => (None, None),
            };
            let object = json!({
                "served": refusal.is_none(),
                "status": status.as_u16(),
                "content_type": content_type,
                "bytes": bytes,
                "reason": refusal.map(Refusal::reason),
                "cause": cause,
                "advice": if advice.is_empty() { None } else { Some(advice.join("\n")) },
                "seconds": seconds,
                "steps": steps,
            });
            return writeln!(out, "{object:#}");
        }
        let time = format!("{:.1} ms", seconds * 1e3);
        if let Some(cause) = cause {
            writeln!(out, "Not served: {cause}")?;
            writeln!(out, "After {time}, a client gets {}.", safe(&client_gets))?;
        } else {
            writeln!(out, "Served in {time}: {}", safe(&client_gets))?;
        }
        for line in advice {
            writeln!(out, "{line}")?;
        }
        Ok(())
    }
}

impl Outcome {
    fn refusal(&self) -> Option<&Refusal> {
        match self {
            Self::Served { .. } => None,
            Self::Refused(refusal) | Self::Aborted(refusal) => Some(refusal),
        }
    }

    /// The status that a client gets, and its response in words.
    fn response(&self, flags: &Flags) -> (StatusCode, String) {
        let has_redirect = value(&flags.content.max_size_redirect).is_some();
        match self {
            Self::Served {
                content_type,
                bytes,
            } => (
                StatusCode::OK,
                format!("200 OK, {content_type}, {bytes} bytes"),
            ),
            Self::Refused(Refusal::TooLarge(_)) if has_redirect => (
                StatusCode::FOUND,
                "a redirect to --max-size-redirect".into(),
            ),
            Self::Refused(refusal) => {
                let (status, text) = refusal.status_and_text();
                let words = format!("{} \"{}\"", status.as_u16(), text.trim_end());
                (status, words)
            }
            Self::Aborted(_) => (StatusCode::OK, "a body that breaks off".into()),
        }
    }
}

impl Progress {
    fn new() -> Self {
        Self {
            steps: Vec::new(),
            began: Instant::now(),
            last_step_at: Instant::now(),
        }
    }
}

impl<S: Subscriber> Layer<S> for Report {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Fields(Map::new());
        event.record(&mut fields);
        let Fields(mut fields) = fields;
        let text = |name| fields.get(name).and_then(Value::as_str);
        let message = text("message").unwrap_or_default();
        if *event.metadata().level() <= Level::WARN {
            let _ = writeln!(io::stderr(), "warning: {message}");
        } else if let Some(step) = text("step")
            && let Some(progress) = &mut *self.progress.lock()
        {
            let last_step_at = mem::replace(&mut progress.last_step_at, Instant::now());
            let seconds = last_step_at.elapsed().as_secs_f64();
            if !self.is_json {
                let milliseconds = seconds * 1e3;
                let _ = writeln!(io::stdout(), "{milliseconds:7.1} ms  {step:9}  {message}");
            }
            fields.insert("seconds".into(), seconds.into());
            progress.steps.push(fields);
        }
    }
}

/// The fields of one event.
struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_bool(&mut self, field: &Field, value: bool) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name().into(), safe(value).into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

/// Text that may hold an origin's, bounded and harmless for a terminal.
fn safe(text: &str) -> String {
    let start: String = text.chars().take(MAX_VALUE_LENGTH).collect();
    let ellipsis = if start.len() < text.len() { "…" } else { "" };
    format!("{}{ellipsis}", Printable(&start))
}
