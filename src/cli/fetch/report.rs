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
use crate::cli::flags::Flags;
use crate::cli::output::CliResult;
use crate::cli::values::value;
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
    progress: Arc<Mutex<Progress>>,
}

/// The steps so far, and their clock.
struct Progress {
    steps: Vec<Map<String, Value>>,
    began: Instant,
    last_step_at: Instant,
}

impl Report {
    /// Begins to print the steps, and the warnings on standard error.
    pub(super) fn start(is_json: bool) -> CliResult<Self> {
        let report = Self {
            is_json,
            progress: Arc::new(Progress::new().into()),
        };
        // Only our own events are known to hold no credentials.
        let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), Level::TRACE);
        registry().with(report.clone()).with(ours).try_init()?;
        Ok(report)
    }

    /// Leaves the time so far, such as that of loading the rules, out of the first step.
    pub(super) fn start_clock(&self) {
        *self.progress.lock() = Progress::new();
    }

    pub(super) fn end(&self, outcome: &Outcome, flags: &Flags) -> io::Result<()> {
        let Progress { steps, began, .. } =
            mem::replace(&mut *self.progress.lock(), Progress::new());
        let (status, client_gets, refusal) = match outcome {
            Outcome::Served {
                content_type,
                bytes,
            } => (
                StatusCode::OK,
                format!("200 OK, {content_type}, {bytes} bytes"),
                None,
            ),
            Outcome::Refused(Refusal::TooLarge(_))
                if value(&flags.content.max_size_redirect).is_some() =>
            {
                (
                    StatusCode::FOUND,
                    "a redirect to --max-size-redirect".into(),
                    Some(Refusal::TooLarge(None)),
                )
            }
            Outcome::Refused(refusal) => {
                let (status, text) = refusal.status_and_text();
                (
                    status,
                    format!("{} \"{}\"", status.as_u16(), text.trim_end()),
                    Some(refusal.clone()),
                )
            }
            Outcome::Aborted(cause) => (
                StatusCode::OK,
                "a body that breaks off".into(),
                Some(cause.clone()),
            ),
        };
        let cause = refusal.as_ref().map(|refusal| safe(&refusal.to_string()));
        let advice = advice::lines(refusal.as_ref(), &steps, flags);
        let advice = advice.iter().map(|line| safe(line));
        let advice = advice.reduce(|all, line| all + "\n" + &line);
        let (client_gets, time) = (safe(&client_gets), began.elapsed());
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
                "reason": refusal.as_ref().map(Refusal::reason),
                "cause": cause,
                "advice": advice,
                "seconds": time.as_secs_f64(),
                "steps": steps,
            });
            return writeln!(out, "{object:#}");
        }
        let time = format!("{:.1} ms", time.as_secs_f64() * 1e3);
        match cause {
            None => writeln!(out, "Served in {time}: {client_gets}")?,
            Some(cause) => writeln!(
                out,
                "Not served: {cause}\nAfter {time}, a client gets {client_gets}."
            )?,
        }
        advice.map_or(Ok(()), |advice| writeln!(out, "{advice}"))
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
        } else if let Some(step) = text("step") {
            let mut progress = self.progress.lock();
            let seconds = mem::replace(&mut progress.last_step_at, Instant::now())
                .elapsed()
                .as_secs_f64();
            if !self.is_json {
                let _ = writeln!(
                    io::stdout(),
                    "{:7.1} ms  {step:9}  {message}",
                    seconds * 1e3
                );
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
    match text
        .char_indices()
        .nth(MAX_VALUE_LENGTH)
        .and_then(|(end, _)| text.get(..end))
    {
        Some(start) => format!("{}…", Printable(start)),
        None => Printable(text).to_string(),
    }
}
