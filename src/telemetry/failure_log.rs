//! The lines that name the hosts of failed fetches while there is no access log. `camod report` reads them back.
//!
//! The first failures of a minute get a line each. Further ones are counted, and told at its end.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::info;

use crate::net::host;
use crate::refusal::Refusal;

const PERIOD: Duration = Duration::from_mins(1);
/// The limit on the lines within a period, and again on those at its end.
const MAX_LINES: usize = 50;
/// The limit on one host's lines within a period, which leaves lines for other hosts.
const MAX_LINES_OF_HOST: usize = 15;
/// The limit on the kinds of failure that are counted apart in a period.
const MAX_KINDS: usize = 500;
/// The limit on a cause, in characters.
const MAX_CAUSE_LENGTH: usize = 200;

/// The log of failed fetches.
#[derive(Default)]
pub(crate) struct FailureLog(Mutex<Period>);

/// The failures since the period began.
#[derive(Default)]
struct Period {
    /// The host of each line.
    logged: Vec<Box<str>>,
    counted: HashMap<Failure, u64>,
    /// Those that there was no room to tell apart.
    others: u64,
}

/// A kind of failure. It holds no path and no query.
#[derive(PartialEq, Eq, Hash)]
struct Failure {
    host: Box<str>,
    reason: &'static str,
    cause: String,
}

impl FailureLog {
    /// Notes that a fetch has failed at a host, or at the one that it redirected to.
    pub(crate) fn note(self: &Arc<Self>, host: &str, refusal: &Refusal) {
        let failure = Failure::of(host, refusal);
        let mut period = self.0.lock();
        if period.logged.is_empty() {
            let log = Arc::clone(self);
            tokio::spawn(async move {
                tokio::time::sleep(PERIOD).await;
                log.end_period();
            });
        }
        let lines_of_host = period.logged.iter().filter(|host| **host == failure.host);
        if period.logged.len() < MAX_LINES && lines_of_host.count() < MAX_LINES_OF_HOST {
            failure.log(1);
            period.logged.push(failure.host);
        } else if period.counted.len() < MAX_KINDS || period.counted.contains_key(&failure) {
            *period.counted.entry(failure).or_default() += 1;
        } else {
            period.others += 1;
        }
    }

    pub(crate) fn end_period(&self) {
        let period = mem::take(&mut *self.0.lock());
        let mut others = period.others;
        let mut counted: Vec<_> = period.counted.into_iter().collect();
        counted.sort_unstable_by_key(|&(_, count)| Reverse(count));
        for (index, (failure, count)) in counted.into_iter().enumerate() {
            if index < MAX_LINES {
                failure.log(count);
            } else {
                others += count;
            }
        }
        if others > 0 {
            info!(
                cause = "at too many hosts to name",
                count = others,
                "fetch failed"
            );
        }
    }
}

impl Failure {
    fn of(host: &str, refusal: &Refusal) -> Self {
        if let Refusal::Redirect { to, cause } = refusal {
            return Self::of(host::in_text(to).unwrap_or(host), cause);
        }
        let cause = match refusal {
            // The type is the origin's text, which may repeat the URL.
            Refusal::BadType(_) => refusal.public_cause(),
            _ => refusal.to_string(),
        };
        Self {
            host: host.into(),
            reason: refusal.reason(),
            cause: cause.chars().take(MAX_CAUSE_LENGTH).collect(),
        }
    }

    fn log(&self, count: u64) {
        info!(
            host = self.host,
            reason = self.reason,
            cause = self.cause,
            count,
            "fetch failed"
        );
    }
}
