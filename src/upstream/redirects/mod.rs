//! Following an origin's redirects, and what one hop hands on to the next.

mod cookies;
mod validators;

use std::mem;
use std::pin::pin;

use http::HeaderMap;
use http::header::{AUTHORIZATION, COOKIE};
use tracing::{debug, trace};
use url::Url;

use super::client::{OriginBody, OriginClient};
use super::fetched::{FetchRequest, Hop, Hops};
use super::pauses::HostPauses;
use super::site::FetchSite;
use crate::admission::{Admitted, after_redirect};
use crate::headers::redirect_location;
use crate::net::{host, urls};
use crate::refusal::Refusal;
use crate::sites::SiteSettings;
use crate::target::Target;
use crate::telemetry::Trail;
use crate::util::Deadline;
use cookies::CookieJar;
use validators::EtagPrefix;

/// What the earlier hops of a fetch add to the request of the next.
#[derive(Default)]
struct Carried {
    cookies: CookieJar,
    /// The latest hop that had credentials.
    login: Option<Url>,
    /// That of the latest hop, unless it is the first.
    etag_prefix: Option<EtagPrefix>,
}

/// What following redirects takes, beyond one request.
pub(super) struct Follower {
    pub(super) client: OriginClient,
    pub(super) pauses: HostPauses,
    pub(super) max_redirects: u32,
}

impl Follower {
    /// The hops up to the first that is no redirect, and its body. Each is admitted as a first URL is,
    /// and sent with its own site's settings. `headers` is called for each request that is sent.
    ///
    /// Hops in a row whose sites have the same timeout share it, so a chain has no longer than one hop.
    pub(super) async fn follow(
        &self,
        request: FetchRequest<'_>,
        headers: impl Fn(&SiteSettings) -> HeaderMap,
        fetch_site: &FetchSite,
        mut trail: Option<&mut Trail>,
    ) -> Result<(Hops, OriginBody), Refusal> {
        let (first, method) = (request.target, request.method);
        let (mut redirects, mut locations) = (Vec::new(), Vec::new());
        let (mut carried, mut redirected) = (Carried::default(), None);
        let mut deadline = Deadline::default();
        let first_url = first.target().url();
        self.pauses.admit(first_url, first_url, true)?;
        loop {
            let (hop, is_first) = (redirected.as_ref().unwrap_or(first), redirected.is_none());
            let url = hop.target().url();
            let site = self.client.sites.of(url);
            if request.stops_at_floor && site.floor.is_some() {
                return Err(Refusal::Cancelled);
            }
            site.trace();
            deadline = deadline.with_limit(site.timeout);
            let headers = || carried.add_to(headers(&site), hop.target(), is_first);
            debug!(%method, url = %hop.target().without_credentials(), "built outgoing request");
            let (parts, mut body) = {
                let sent = pin!(
                    self.client
                        .send(hop, method, headers, site.timeout, fetch_site)
                );
                match deadline.bound(sent).await.ok_or(Refusal::Timeout)? {
                    Err(cause) if !is_first => {
                        return Err(after_redirect(Some(hop.target()), cause));
                    }
                    response => response?.into_parts(),
                }
            };
            let (status, headers) = (parts.status, parts.headers);
            debug!(status = status.as_u16(), "response from upstream");
            trace!(step = "status", status = status.as_u16(), "{status}");
            let peer = mem::take(&mut body.peer);
            let mut last = Hop {
                status,
                headers,
                peer,
                site,
            };

            let Some(location) = redirect_location(last.status, &last.headers) else {
                self.note_for_pause(first, &locations, &last);
                carried
                    .etag_prefix
                    .inspect(|prefix| prefix.apply(&mut last));
                let hops = Hops {
                    redirects,
                    locations,
                    last,
                };
                return Ok((hops, body));
            };
            carried.cookies.store(url, &last.headers);
            body.discard();
            if redirects.len() >= self.max_redirects as usize {
                return Err(Refusal::TooManyRedirects);
            }
            let next = (self.client.admission).admit_redirect(hop, location.as_bytes())?;
            if let Some(trail) = &mut trail {
                trail.redirects.push(next.target().clone());
            }
            // A redirect within a host, as up to https, says nothing of whether that serves images.
            if host::of(url) != host::of(next.target().url()) {
                self.note_for_pause(first, &locations, &last);
                self.pauses.admit(first_url, next.target().url(), false)?;
            }
            locations.push(next.target().clone());
            redirects.push(last);
            redirected = Some(next);
        }
    }

    /// Tells the pauses of the latest hop's response, under the URL at which the fetch came to its host.
    fn note_for_pause(&self, first: &Admitted, locations: &[Target], response: &Hop) {
        let first = first.target().url();
        let mut back = locations.iter().rev().map(Target::url).chain([first]);
        let latest = back.next().unwrap_or(first);
        let entry = back
            .take_while(|url| host::of(url) == host::of(latest))
            .last();
        self.pauses.note(first, entry.unwrap_or(latest), response);
    }
}

impl Carried {
    fn add_to(&mut self, mut request: HeaderMap, hop: &Target, is_first: bool) -> HeaderMap {
        if !is_first {
            self.etag_prefix = Some(EtagPrefix::translate(hop, &mut request));
        }
        if let Some(cookies) = self.cookies.header_for(hop.url()) {
            request.insert(COOKIE, cookies);
        }
        if hop.has_credentials() {
            self.login = Some(hop.url().clone());
        }
        let login = self
            .login
            .as_ref()
            .filter(|login| urls::is_same_service(login, hop.url()));
        if let Some(credentials) = login.and_then(urls::basic_auth) {
            request.insert(AUTHORIZATION, credentials);
        }
        request
    }
}
