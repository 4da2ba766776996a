//! What is counted of each request.

use std::net::IpAddr;

use super::parse::LoggedRequest;
use super::tally::{Row, Tally, Weight};
use crate::net::host;

/// The totals and the tables of all requests so far.
#[derive(Default)]
pub(super) struct Summary {
    /// With the bytes of images alone, and not those of errors.
    pub(super) all: Row,
    pub(super) failed: u64,
    pub(super) bad_signatures: u64,
    pub(super) other_lines: u64,
    /// The earliest and the latest time.
    pub(super) period: Option<[String; 2]>,
    pub(super) sites: Tally,
    pub(super) images: Tally,
    /// By site.
    pub(super) failures: Tally,
    /// By a site, a space and a cause, with a URL or a host as its example.
    pub(super) causes: Tally,
    pub(super) referers: Tally,
    pub(super) cache: Tally,
    /// With the time of the latest use.
    pub(super) keys: Tally,
    pub(super) would_refuse: u64,
    /// Those requests by rule and by site, each with an example.
    pub(super) trial_rules: Tally,
    pub(super) trial_sites: Tally,
}

impl Summary {
    pub(super) fn add(&mut self, request: &LoggedRequest) {
        let LoggedRequest {
            time, url, reason, ..
        } = request;
        self.extend_period(time);
        if let Some(count) = request.failed_fetches {
            return self.add_failures(site_of(&request.host), &request.cause, count, &request.host);
        }
        let is_refused = request.outcome == "refused";
        let bytes = if is_refused || url.is_empty() {
            0
        } else {
            request.bytes
        };
        self.all.count(bytes);
        self.bad_signatures += u64::from(reason == "bad_signature");
        if !request.key.is_empty() {
            self.keys.add(&request.key, Weight::Requests, bytes, time);
        }
        // A request belongs to the site at which its fetch ended, since settings do.
        let Some(host) = host::in_text(&request.redirect).or_else(|| host::in_text(url)) else {
            return;
        };
        let site = site_of(host);
        self.referers
            .add(&request.referer, Weight::Bytes, bytes, "");
        if !request.cache.is_empty() {
            self.cache.add(&request.cache, Weight::Requests, bytes, "");
        }
        if !is_refused {
            self.sites.add(site, Weight::Bytes, bytes, "");
            self.images.add(url, Weight::Bytes, bytes, "");
        }
        // A URL that the log has cut cannot be fetched.
        let example = if url.ends_with('…') { "" } else { url };
        if !request.would_refuse.is_empty() {
            let refused = Some(&*request.would_refuse_host).filter(|it| !it.is_empty());
            self.would_refuse += 1;
            (self.trial_rules).add(&request.would_refuse, Weight::Requests, bytes, example);
            (self.trial_sites).add(
                refused.map_or(site, site_of),
                Weight::Requests,
                bytes,
                example,
            );
        }
        // These are the client's doing.
        if !reason.is_empty() && !reason.starts_with("robot_") && reason != "write_timeout" {
            self.add_failures(site, without_hop(&request.cause), 1, example);
        }
    }

    fn add_failures(&mut self, site: &str, cause: &str, count: u64, example: &str) {
        self.failed = self.failed.saturating_add(count);
        if !site.is_empty() {
            self.failures.add_requests(site, count, "");
            self.causes
                .add_requests(&[site, " ", cause].concat(), count, example);
        }
    }

    fn extend_period(&mut self, time: &str) {
        if time.is_empty() {
            return;
        }
        let [first, last] = self
            .period
            .get_or_insert_with(|| [time.into(), time.into()]);
        if time < first.as_str() {
            time.clone_into(first);
        } else if time > last.as_str() {
            time.clone_into(last);
        }
    }
}

fn site_of(host: &str) -> &str {
    match host.parse::<IpAddr>() {
        Ok(_) => host,
        Err(_) => host::registered_domain(host),
    }
}

/// A cause without the URL of the redirect that led to it, which differs from one image to the next.
fn without_hop(cause: &str) -> &str {
    let after_hop = |rest| Some(str::split_once(rest, ": ")?.1);
    (cause
        .strip_prefix("after a redirect to ")
        .and_then(after_hop))
    .unwrap_or(cause)
}
