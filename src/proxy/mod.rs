//! The story of a request, from its signed path to its answer.

mod body;
mod proxy_status;
mod reply;
mod service;

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{Method, Response};
use tracing::debug;

use crate::admission::Admission;
use crate::cache::{Cache, Payload};
use crate::deadline::within;
use crate::fetch::{Fetcher, Order};
use crate::keyring::Keyring;
use crate::refusal::Refusal;
use crate::robots::Robots;
use crate::signature::{SignedPath, Verified};
use crate::target::Target;
use crate::telemetry::{Record, Telemetry};
use crate::upstream::Redirects;
pub(crate) use body::Body;
use body::Content;
pub(crate) use proxy_status::{ProxyStatus, member_name};
pub(crate) use reply::Replies;
pub(crate) use service::ServicePages;

type Answer = Result<Response<Content>, Refusal>;

pub(crate) struct Proxy {
    pub(crate) keys: Keyring,
    pub(crate) admission: Arc<Admission>,
    pub(crate) robots: Option<Robots>,
    pub(crate) cache: Option<Arc<Cache>>,
    pub(crate) fetcher: Arc<Fetcher>,
    /// The server enforces it once the head is made.
    pub(crate) transfer_timeout: Option<Duration>,
    pub(crate) replies: Replies,
    pub(crate) pages: ServicePages,
    pub(crate) telemetry: Arc<Telemetry>,
}

impl Proxy {
    /// `reader` is the peer's address, where the listener has such a thing.
    pub(crate) async fn handle(&self, request: &Parts, reader: Option<IpAddr>) -> Response<Body> {
        if self.pages.metrics_are_public
            && let Some(page) = self.pages.scrape(request, &self.telemetry)
        {
            return self.finish(request, Ok(page), Record::default());
        }
        let mut record = self.telemetry.begin(&request.method);
        let answer = self.route(request, reader, &mut record).await;
        self.finish(request, answer, record)
    }

    /// For the listener that serves metrics and no images.
    pub(crate) fn handle_scrape(&self, request: &Parts) -> Response<Body> {
        let page = self
            .pages
            .scrape(request, &self.telemetry)
            .or_else(|| self.pages.health(request));
        self.finish(request, page.ok_or(Refusal::NoRoute), Record::default())
    }

    async fn route(&self, request: &Parts, reader: Option<IpAddr>, record: &mut Record) -> Answer {
        if request.method != Method::GET && request.method != Method::HEAD {
            return Err(Refusal::Method);
        }
        if let Some(health) = self.pages.health(request) {
            return Ok(health);
        }
        let meet = |robots| Robots::meet(robots, &request.headers, reader, &self.keys);
        let mut visit = self.robots.as_ref().map(meet);
        if let Some(visit) = &mut visit
            && let Some(page) = visit.ask_for(request.uri.path())
        {
            return page.map(reply::robots_txt);
        }

        let target = Target::from_signed(&self.verify(request)?)?;
        record.target(&target);
        let admitted = self.admission.admit(target)?;
        if let Some(visit) = &mut visit {
            visit.admit(admitted.target())?;
        }
        let order = Order::new(&admitted, request, reader);
        let answer = self.obtain(order, record).await?;
        if let Some(visit) = &mut visit {
            visit.admit_answer(admitted.target(), Redirects::of(&answer), answer.headers())?;
        }
        Ok(answer)
    }

    fn verify(&self, request: &Parts) -> Result<Verified, Refusal> {
        let path = request
            .uri
            .path_and_query()
            .map_or("", PathAndQuery::as_str);
        let signed = SignedPath::split(path).ok_or(Refusal::NoRoute)?;
        if self.fetcher.outbound.has_passed_through(&request.headers) {
            return Err(Refusal::Loop);
        }
        Ok(self.keys.verify(&signed)?)
    }

    /// From the cache or the origin, and vetted either way.
    async fn obtain(&self, order: Order<'_>, record: &mut Record) -> Answer {
        let answer = pin!(async {
            match &self.cache {
                Some(cache) => cache.answer(order, record).await,
                None => Ok(self.fetcher.fetch(order, record).await?.map(Payload::from)),
            }
        });
        let answer = within(self.transfer_timeout, answer).await;
        Ok(answer.ok_or(Refusal::TransferTimeout)??.map(Content::from))
    }

    fn finish(&self, request: &Parts, answer: Answer, mut record: Record) -> Response<Body> {
        let response = answer.unwrap_or_else(|refusal| {
            debug!(cause = %refusal, "request refused");
            let response = self.replies.refuse(&refusal);
            record.refused(refusal);
            response
        });
        debug!(status = response.status().as_u16(), "response to client");
        record.answered(response.status());
        self.replies
            .finish(&request.method, response)
            .map(|content| Body::new(content, record))
    }
}
