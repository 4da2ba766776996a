//! `camod report`: what camod's logs say about sites, images, pages, the cache and keys.
//!
//! `parse` finds the request in a line, and the [`Summary`] adds it to a few of `tally`'s bounded tables.
//! `print` makes text or JSON of those.

pub(crate) mod parse;
mod print;
mod tally;

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use super::output::{self, CliResult};
use crate::config::flags::ReportFlags;
use crate::files::{Lines, ReadError};
use crate::net::host;
use crate::refusal::{Reason, Refusal};
use crate::util::Printable;
use parse::LoggedRequest;
use tally::{Count, Tally, Weight};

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
    let mut summary = Summary::default();
    let mut failures = Vec::new();
    for path in files {
        if let Err(cause) = summary.read(path) {
            failures.push(format!("{}: {cause}", Printable(&path.to_string_lossy())));
        }
    }
    let has_lines = summary.all.requests > 0 || summary.failed > 0;
    if has_lines || failures.is_empty() {
        if report.json {
            output::print_with(|out| output::write_json(&print::as_json(&summary), out))?;
        } else {
            output::print_with(|out| print::write_tables(&summary, out))?;
        }
    }
    if summary.all.requests == 0 && failures.is_empty() {
        output::note(format_args!("{}", summary.why_no_request()));
    }
    if has_lines && summary.period.is_none() {
        output::note(format_args!(
            "no line has a time with a year; for the journal's, run {FROM_JOURNAL}"
        ));
    }
    if !failures.is_empty() {
        return Err(failures.join("\nerror: ").into());
    }
    Ok(())
}

/// The totals and the tables of all requests so far.
#[derive(Default)]
struct Summary {
    /// With the bytes of images alone, and not those of errors.
    all: Count,
    failed: u64,
    bad_signatures: u64,
    other_lines: u64,
    /// Those that the log says are missing from it.
    lost_lines: u64,
    /// The earliest and the latest time.
    period: Option<(String, String)>,
    sites: Tally,
    images: Tally,
    /// By site.
    failures: Tally,
    /// By a site, a space and a cause, with a URL or a host as its example.
    causes: Tally,
    referers: Tally,
    cache: Tally,
    /// With the time of the latest use.
    keys: Tally,
    would_refuse: u64,
    /// Those requests by rule and by site, each with an example.
    trial_rules: Tally,
    trial_sites: Tally,
}

impl Summary {
    fn read(&mut self, path: &Path) -> Result<(), ReadError> {
        let log: Box<dyn Read> = if path == STANDARD_INPUT {
            Box::new(io::stdin().lock())
        } else {
            Box::new(File::open(path)?)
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
            if parse::with_request(&text, |request| self.add(request)).is_none() {
                self.other_lines += 1;
            }
        }
    }

    fn why_no_request(&self) -> &'static str {
        if self.lost_lines > 0 {
            "the log has no request, but it has lost lines"
        } else if self.other_lines == 0 && self.failed == 0 {
            "the input is empty. camod logs to standard error, so a pipe needs 2>&1: \
             docker logs camod 2>&1 | camod report"
        } else {
            "camod logs failed fetches by default, and all requests only with --access-log"
        }
    }

    fn add(&mut self, request: &LoggedRequest) {
        if let Some(count) = request.lost_lines {
            self.lost_lines = self.lost_lines.saturating_add(count);
            return;
        }
        let LoggedRequest { time, url, .. } = request;
        self.extend_period(time);
        if let Some(count) = request.failed_fetches {
            return self.add_failures(site_of(&request.host), &request.cause, count, &request.host);
        }
        // `None` for no refusal, and for one that only a later camod knows.
        let reason: Option<Reason> = request.reason.parse().ok();
        let is_refused = request.outcome == "refused";
        let is_image = !is_refused && !url.is_empty();
        let count = Count {
            requests: 1,
            bytes: if is_image { request.bytes } else { 0 },
        };
        self.all += count;
        if reason == Some(Reason::BadSignature) {
            self.bad_signatures += 1;
        }
        if !request.key.is_empty() {
            self.keys.add(&request.key, Weight::Requests, count, time);
        }
        // A request belongs to the site at which its fetch ended, since settings do.
        let Some(host) = host::in_text(&request.redirect).or_else(|| host::in_text(url)) else {
            return;
        };
        let site = site_of(host);
        self.referers
            .add(&request.referer, Weight::Bytes, count, "");
        if !request.cache.is_empty() {
            self.cache.add(&request.cache, Weight::Requests, count, "");
        }
        if !is_refused {
            self.sites.add(site, Weight::Bytes, count, "");
            self.images.add(url, Weight::Bytes, count, "");
        }
        // A URL that the log has cut cannot be fetched.
        let example = if url.ends_with('…') { "" } else { url };
        let rule = &request.would_refuse;
        if !rule.is_empty() {
            let site = match &*request.would_refuse_host {
                "" => site,
                host => site_of(host),
            };
            self.would_refuse += 1;
            self.trial_rules.add(rule, Weight::Requests, count, example);
            self.trial_sites.add(site, Weight::Requests, count, example);
        }
        if !request.reason.is_empty() && !reason.is_some_and(Reason::is_clients_fault) {
            self.add_failures(site, Refusal::without_hop(&request.cause), 1, example);
        }
    }

    fn add_failures(&mut self, site: &str, cause: &str, requests: u64, example: &str) {
        self.failed = self.failed.saturating_add(requests);
        if !site.is_empty() {
            let count = Count { requests, bytes: 0 };
            let cause = [site, " ", cause].concat();
            self.failures.add(site, Weight::Requests, count, "");
            self.causes.add(&cause, Weight::Requests, count, example);
        }
    }

    fn extend_period(&mut self, time: &str) {
        if time.is_empty() {
            return;
        }
        let (first, last) = self
            .period
            .get_or_insert_with(|| (time.into(), time.into()));
        if time < first.as_str() {
            time.clone_into(first);
        } else if time > last.as_str() {
            time.clone_into(last);
        }
    }
}

fn site_of(host: &str) -> &str {
    if host.parse::<IpAddr>().is_ok() {
        return host;
    }
    host::registered_domain(host)
}
