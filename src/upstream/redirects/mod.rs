//! Following an origin's redirects.

mod cacheability;
mod chain;
mod cookies;
mod default_lifetime;
mod validators;

use std::pin::pin;
use std::time::Duration;

use http::header::LOCATION;
use http::{HeaderMap, HeaderValue, Method, Response};
use tracing::{debug, trace};

use super::client::{OriginBody, OriginClient};
use super::settings::Settings;
use super::site::FetchSite;
use crate::admission::Admitted;
use crate::refusal::Refusal;
use crate::target::Target;
use crate::util::within;
use chain::RedirectChain;
pub(crate) use chain::{HopHeaders, Redirects};

/// An [`OriginClient`] that follows redirects, and admits each hop as it would a first URL.
pub(super) struct RedirectingClient {
    client: OriginClient,
    timeout: Option<Duration>,
    max_redirects: u32,
    keeps_hop_headers: bool,
    default_max_age: Option<Duration>,
}

impl RedirectingClient {
    pub(super) fn new(client: OriginClient, settings: &Settings) -> Self {
        Self {
            client,
            timeout: settings.timeout,
            max_redirects: settings.max_redirects,
            keeps_hop_headers: settings.keeps_hop_headers,
            default_max_age: settings.default_max_age,
        }
    }

    /// The first response that is no redirect. `headers` is called for each request that is sent.
    pub(super) async fn fetch(
        &self,
        first: &Admitted,
        method: &Method,
        headers: impl Fn() -> HeaderMap,
        site: &FetchSite,
    ) -> Result<Response<OriginBody>, Refusal> {
        let response = pin!(self.follow(first, method, headers, site));
        let response = within(self.timeout, response).await;
        response.unwrap_or(Err(Refusal::Timeout))
    }

    async fn follow(
        &self,
        first: &Admitted,
        method: &Method,
        headers: impl Fn() -> HeaderMap,
        site: &FetchSite,
    ) -> Result<Response<OriginBody>, Refusal> {
        let mut chain = RedirectChain::new(self.keeps_hop_headers);
        let mut redirected = None;
        let mut redirects_left = self.max_redirects;
        loop {
            let hop = redirected.as_ref().unwrap_or(first);
            let headers = || chain.with_headers(hop.target(), headers());
            debug!(%method, url = %hop.target().without_credentials(), "built outgoing request");
            let mut response = match self.client.send(hop, method, headers, site).await {
                Err(cause) if redirected.is_some() => {
                    return Err(after_redirect(Some(hop.target()), cause));
                }
                response => response?,
            };
            debug!(
                status = response.status().as_u16(),
                "response from upstream"
            );
            trace!(
                step = "status",
                status = response.status().as_u16(),
                "{}",
                response.status()
            );
            chain.keep_headers(&response);

            let Some(location) = redirect_location(&response).cloned() else {
                chain.finish(&mut response, self.default_max_age);
                return Ok(response);
            };
            chain.record(hop.target(), response.headers());
            response.into_body().discard();
            redirects_left = redirects_left
                .checked_sub(1)
                .ok_or(Refusal::TooManyRedirects)?;
            let next = hop.target().redirected_to(location.as_bytes());
            let next = next.map_err(|cause| after_redirect(None, cause))?;
            next.trace("redirect");
            let admitted = self.client.admission.admit(next.clone());
            let admitted = admitted.map_err(|cause| after_redirect(Some(&next), cause))?;
            chain.push_target(admitted.target());
            redirected = Some(admitted);
        }
    }
}

fn redirect_location<B>(response: &Response<B>) -> Option<&HeaderValue> {
    match response.status().as_u16() {
        301 | 302 | 303 | 307 | 308 => response.headers().get(LOCATION).filter(|to| !to.is_empty()),
        _ => None,
    }
}

fn after_redirect(to: Option<&Target>, cause: Refusal) -> Refusal {
    // The query is left out of the log: a redirect's often holds a token that, unlike the first
    // URL's, is on no page.
    let without_query = |url: &url::Url| url.origin().ascii_serialization() + url.path();
    let to = to.map_or_else(|| "a bad URL".into(), |target| without_query(target.url()));
    Refusal::Redirect {
        to,
        cause: cause.into(),
    }
}
