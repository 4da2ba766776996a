//! Fetching from origins, through redirects.

mod body;
mod client;
mod cookies;
mod dials;
mod failure;
mod lookups;
mod pool;
mod resolver;
mod roots;
mod trail;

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
use client::{Client, SetupError};
pub(crate) use failure::root_cause;
use trail::Trail;
pub(crate) use trail::{Heads, Redirects};

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    /// For the final headers, and for each silence after them.
    pub(crate) timeout: Option<Duration>,
    pub(crate) max_redirects: u32,
    pub(crate) keep_alive: bool,
    pub(crate) keeps_heads: bool,
    pub(crate) capacity: Capacity,
}

pub(crate) struct Upstream {
    client: Client,
    settings: Settings,
}

impl Upstream {
    pub(crate) fn new(
        settings: Settings,
        guard: Arc<Guard>,
        egress: Arc<Egress>,
    ) -> Result<Self, SetupError> {
        let client = Client::new(settings, guard, egress)?;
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
        let answer = pin!(self.follow(first, admission, method, headers));
        let answer = within(self.settings.timeout, answer).await;
        answer.unwrap_or(Err(Refusal::Timeout))
    }

    async fn follow(
        &self,
        first: &Admitted,
        admission: &Admission,
        method: &Method,
        headers: impl Fn() -> HeaderMap,
    ) -> Result<Response<OriginBody>, Refusal> {
        let mut trail = Trail::new(self.settings.keeps_heads);
        let mut redirected = None;
        let mut redirects_left = self.settings.max_redirects;
        loop {
            let hop = redirected.as_ref().unwrap_or(first);
            let headers = || trail.with_headers(hop.target(), headers());
            debug!(%method, url = %hop.target().without_credentials(), "built outgoing request");
            let mut answer = match self.client.send(hop, method, headers).await {
                Err(cause) if redirected.is_some() => {
                    return Err(after_redirect(Some(hop.target()), cause));
                }
                answer => answer?,
            };
            debug!(status = answer.status().as_u16(), "response from upstream");
            trail.keep_head(&answer);

            let Some(location) = redirect_location(&answer) else {
                trail.finish(&mut answer);
                return Ok(answer);
            };
            redirects_left = redirects_left
                .checked_sub(1)
                .ok_or(Refusal::TooManyRedirects)?;
            trail.record(hop.target(), answer.headers());
            let next = hop.target().redirected_to(location.as_bytes());
            let next = next.map_err(|cause| after_redirect(None, cause))?;
            let admitted = admission.admit(next.clone());
            let admitted = admitted.map_err(|cause| after_redirect(Some(&next), cause))?;
            trail.lead_to(admitted.target());
            redirected = Some(admitted);
        }
    }
}

fn redirect_location<B>(answer: &Response<B>) -> Option<&HeaderValue> {
    match answer.status().as_u16() {
        301 | 302 | 303 | 307 | 308 => answer.headers().get(LOCATION).filter(|to| !to.is_empty()),
        _ => None,
    }
}

fn after_redirect(to: Option<&Target>, cause: Refusal) -> Refusal {
    // A redirect's query often holds a token, which unlike the first URL's is on no page.
    let place = |url: &url::Url| url.origin().ascii_serialization() + url.path();
    let to = to.map_or_else(|| "a bad URL".into(), |target| place(target.url()));
    Refusal::Redirect {
        to,
        cause: cause.into(),
    }
}
