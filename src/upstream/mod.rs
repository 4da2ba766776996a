//! Fetching from origins, through redirects.

mod body;
mod chain;
mod client;
mod cookies;
mod dials;
mod failure;
mod lookups;
mod pool;
mod resolver;
mod roots;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::header::LOCATION;
use http::{HeaderMap, HeaderValue, Method, Response};
use tracing::debug;

use crate::admission::{Admission, Admitted};
use crate::capacity::Capacity;
use crate::deadline::within;
use crate::egress::Egress;
use crate::guard::Guard;
use crate::refusal::Refusal;
use crate::target::Target;
pub(crate) use body::OriginBody;
use chain::RedirectChain;
pub(crate) use chain::{HopHeaders, Redirects};
use client::{OriginClient, SetupError};
pub(crate) use failure::root_cause;

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    /// For the final headers, and for each silence after them.
    pub(crate) timeout: Option<Duration>,
    pub(crate) max_redirects: u32,
    pub(crate) keep_alive: bool,
    pub(crate) keeps_hop_headers: bool,
    pub(crate) capacity: Capacity,
}

pub(crate) struct Upstream {
    client: OriginClient,
    settings: Settings,
}

impl Upstream {
    pub(crate) fn new(
        settings: Settings,
        guard: Arc<Guard>,
        egress: Arc<Egress>,
    ) -> Result<Self, SetupError> {
        let client = OriginClient::new(settings, guard, egress)?;
        Ok(Self { client, settings })
    }

    /// The first answer that is no redirect. `headers` is called for each request that is sent.
    pub(crate) async fn fetch(
        &self,
        first: &Admitted,
        admission: &Admission,
        method: &Method,
        headers: impl Fn() -> HeaderMap,
    ) -> Result<Response<OriginBody>, Refusal> {
        let response = pin!(self.follow(first, admission, method, headers));
        let response = within(self.settings.timeout, response).await;
        response.unwrap_or(Err(Refusal::Timeout))
    }

    async fn follow(
        &self,
        first: &Admitted,
        admission: &Admission,
        method: &Method,
        headers: impl Fn() -> HeaderMap,
    ) -> Result<Response<OriginBody>, Refusal> {
        let mut chain = RedirectChain::new(self.settings.keeps_hop_headers);
        let mut redirected = None;
        let mut redirects_left = self.settings.max_redirects;
        loop {
            let hop = redirected.as_ref().unwrap_or(first);
            let headers = || chain.with_headers(hop.target(), headers());
            debug!(%method, url = %hop.target().without_credentials(), "built outgoing request");
            let mut response = match self.client.send(hop, method, headers).await {
                Err(cause) if redirected.is_some() => {
                    return Err(after_redirect(Some(hop.target()), cause));
                }
                response => response?,
            };
            debug!(
                status = response.status().as_u16(),
                "response from upstream"
            );
            chain.keep_headers(&response);

            let Some(location) = redirect_location(&response) else {
                chain.finish(&mut response);
                return Ok(response);
            };
            redirects_left = redirects_left
                .checked_sub(1)
                .ok_or(Refusal::TooManyRedirects)?;
            chain.record(hop.target(), response.headers());
            let next = hop.target().redirected_to(location.as_bytes());
            let next = next.map_err(|cause| after_redirect(None, cause))?;
            let admitted = admission.admit(next.clone());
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
    // A redirect's query often holds a token, which unlike the first URL's is on no page.
    let without_query = |url: &url::Url| url.origin().ascii_serialization() + url.path();
    let to = to.map_or_else(|| "a bad URL".into(), |target| without_query(target.url()));
    Refusal::Redirect {
        to,
        cause: cause.into(),
    }
}
