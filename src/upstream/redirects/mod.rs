//! Following an origin's redirects, and what one hop hands on to the next.

mod cookies;
pub(super) mod etag;

use std::mem;
use std::pin::pin;

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, Response};
use prometheus::IntCounter;
use tracing::{debug, trace};
use url::Url;

use super::client::{OriginBody, OriginClient};
use super::hops::{Hop, Hops};
use super::site::FetchSite;
use super::turns::Turns;
use crate::admission::{Admitted, after_redirect};
use crate::headers::redirect_location;
use crate::net::urls;
use crate::refusal::Refusal;
use crate::sites::SiteSettings;
use crate::telemetry::Trail;
use crate::util::Deadline;
use cookies::CookieJar;

/// What the earlier hops of a fetch add to the request of the next.
#[derive(Default)]
struct Carried {
    cookies: CookieJar,
    /// The latest hop that had credentials.
    login: Option<Url>,
}

/// What following redirects takes, beyond one request.
pub(super) struct Follower {
    pub(super) client: OriginClient,
    pub(super) turns: Turns,
    pub(super) retries: IntCounter,
    pub(super) max_redirects: u32,
}

impl Follower {
    /// The hops up to the first that is no redirect, and its body. Each is admitted as a first URL is,
    /// and sent with its own site's settings. `headers` is called for each request that is sent.
    ///
    /// Hops in a row whose sites have the same timeout share it, so a chain has no longer than one hop.
    pub(super) async fn follow(
        &self,
        first: &Admitted,
        headers: impl Fn(&Url, &SiteSettings) -> HeaderMap,
        fetch_site: &FetchSite,
        trail: &mut Trail,
    ) -> Result<(Hops, OriginBody), Refusal> {
        let mut redirects = Vec::new();
        let mut carried = Carried::default();
        let mut redirected = None;
        let mut deadline = Deadline::default();
        loop {
            let hop = redirected.as_ref().unwrap_or(first);
            let url = hop.target().url();
            let site = self.client.sites.of(url);
            site.trace();
            deadline = deadline.with_limit(site.timeout);
            if hop.target().has_credentials() {
                carried.login = Some(url.clone());
            }
            let headers = || carried.add_to(headers(url, &site), url);
            debug!(method = "GET", url = %hop.target().without_credentials(), "built outgoing request");
            let sent = self.send(hop, headers, &site, &mut deadline, fetch_site);
            let (parts, mut body) = match sent.await.ok_or(Refusal::Timeout)? {
                Err(cause) if redirected.is_some() => {
                    return Err(after_redirect(Some(hop.target()), cause));
                }
                response => response?.into_parts(),
            };
            let status = parts.status;
            debug!(status = status.as_u16(), "response from upstream");
            trace!(step = "status", status = status.as_u16(), "{status}");
            let last = Hop {
                status,
                headers: parts.headers,
                peer: mem::take(&mut body.peer),
                site,
            };

            let Some(location) = redirect_location(last.status, &last.headers) else {
                let hops = Hops {
                    redirects,
                    locations: trail.redirects.clone(),
                    last,
                    had_credentials: carried.login.is_some(),
                };
                return Ok((hops, body));
            };
            carried.cookies.store(url, &last.headers);
            body.discard();
            if redirects.len() >= self.max_redirects as usize {
                return Err(Refusal::TooManyRedirects);
            }
            let next = (self.client.admission).admit_redirect(hop, location.as_bytes())?;
            trail.redirects.push(next.target().clone());
            redirects.push(last);
            redirected = Some(next);
        }
    }

    /// Sends one hop in its turn, and once more if its host may have had too many at once. `None` if
    /// the deadline passes. After a wait in line that starts anew, since the wait was others' doing.
    async fn send(
        &self,
        hop: &Admitted,
        headers: impl Fn() -> HeaderMap,
        site: &SiteSettings,
        deadline: &mut Deadline,
        fetch_site: &FetchSite,
    ) -> Option<Result<Response<OriginBody>, Refusal>> {
        let mut turn = self.turns.take(hop.target().url(), *deadline).await;
        loop {
            if turn.has_waited {
                *deadline = deadline.restarted();
            }
            let mut response = {
                let sent = pin!(self.client.send(hop, &headers, site.timeout, fetch_site));
                match deadline.bound(sent).await? {
                    Ok(response) => response,
                    failure => return Some(failure),
                }
            };
            if !turn.calls_for_retry(response.status()) {
                response.body_mut().hold(turn);
                return Some(Ok(response));
            }
            debug!(status = response.status().as_u16(), "slowing down");
            response.into_body().discard();
            turn = deadline.bound(pin!(turn.again())).await?;
            self.retries.inc();
        }
    }
}

impl Carried {
    fn add_to(&self, mut request: HeaderMap, hop: &Url) -> HeaderMap {
        if let Some(cookies) = self.cookies.header_for(hop) {
            request.insert(COOKIE, cookies);
        }
        if let Some(login) = &self.login
            && urls::is_same_service(login, hop)
            && let Some(credentials) = urls::basic_auth(login)
        {
            request.insert(AUTHORIZATION, credentials);
        }
        request
    }
}
