//! The proxy itself: the way of a request through the stages, from its signed path to its response.

mod assembly;
mod body;
mod endpoints;
mod fallback;
mod refused_path;
mod responder;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{Method, Response, StatusCode, Version};
use tracing::{debug, info};

use crate::admission::Admission;
use crate::cache::{Asked, Cache, Served};
use crate::headers::FileName;
use crate::refusal::Refusal;
use crate::robots::{RobotCheck, Robots};
use crate::signature::{Keyring, SignedPath, Verified};
use crate::target::SignedTarget;
use crate::telemetry::{RequestRecord, Telemetry};
use crate::upstream::{Fetcher, ForwardedFor, Wanted};
use crate::util::Deadline;
use crate::util::path::strip_prefix;
use body::Content;
use endpoints::ServiceEndpoints;
use responder::Responder;

pub(crate) use assembly::{Resources, Settings};
pub(crate) use body::{ResponseBody, TimedBody};
pub(crate) use endpoints::is_service_path;
pub(crate) use fallback::FallbackImage;

/// A response, or the reason for an error response.
type ProxyResult = Result<Response<Content>, Refusal>;

/// The proxy: all of its stages, and no listener.
pub(crate) struct Proxy {
    pub(crate) keys: Arc<Keyring>,
    /// What may stand before a signed path.
    path_prefix: Option<String>,
    pub(crate) admission: Arc<Admission>,
    pub(crate) robots: Option<Robots>,
    cache: Cache,
    pub(crate) fetcher: Arc<Fetcher>,
    /// Whether origins are sent `X-Forwarded-For`.
    forwards_address: bool,
    pub(crate) transfer_timeout: Option<Duration>,
    responder: Responder,
    pub(crate) endpoints: ServiceEndpoints,
    pub(crate) telemetry: Arc<Telemetry>,
}

impl Proxy {
    /// The end of `--transfer-timeout` for a request that comes now. The stages give the headers by
    /// then, and whoever sends the body aborts it.
    pub(crate) fn deadline(&self) -> Deadline {
        Deadline::after(self.transfer_timeout)
    }

    /// Responds to a request. `client` is the peer's address, which a Unix socket does not have.
    pub(crate) async fn handle(
        &self,
        request: &Parts,
        client: Option<IpAddr>,
        deadline: Deadline,
    ) -> Response<ResponseBody> {
        if self.endpoints.metrics_are_public
            && let Some(page) = self.endpoints.scrape(request, &self.telemetry)
        {
            return self.finish(request, Ok(page), RequestRecord::default());
        }
        let mut record = self.telemetry.begin(request);
        let response = self.route(request, client, deadline, &mut record).await;
        self.finish(request, response, record)
    }

    /// Responds to a request on the operator's listener, which serves metrics and no images.
    pub(crate) fn handle_private(&self, request: &Parts) -> Response<ResponseBody> {
        let page = self
            .endpoints
            .scrape(request, &self.telemetry)
            .or_else(|| self.endpoints.health(request));
        let response = match page {
            Some(page) => Ok(page),
            None if request.method == "PURGE" => self.purge(request),
            None => Err(Refusal::NoRoute),
        };
        self.finish(request, response, RequestRecord::default())
    }

    /// The response that a client would get, or else the reason for its error.
    pub(crate) async fn try_handle(&self, request: &Parts) -> Result<Response<TimedBody>, Refusal> {
        let deadline = self.deadline();
        let mut record = RequestRecord::default();
        let response = self.route(request, None, deadline, &mut record).await?;
        let response = self.finish(request, Ok(response), record);
        Ok(response.map(|body| TimedBody::new(body, deadline)))
    }

    async fn route(
        &self,
        request: &Parts,
        client: Option<IpAddr>,
        deadline: Deadline,
        record: &mut RequestRecord,
    ) -> ProxyResult {
        if request.method != Method::GET && request.method != Method::HEAD {
            return Err(Refusal::Method);
        }
        if let Some(health) = self.endpoints.health(request) {
            return Ok(health);
        }
        if !self.fetcher.memory.make_room_for_request() {
            return Err(Refusal::Overloaded);
        }
        let mut robot_check = self
            .robots
            .as_ref()
            .map(|robots| RobotCheck::new(robots, &request.headers, client, &self.keys));
        if let Some(robot_check) = &mut robot_check
            && let Some(page) = robot_check.route(request.uri.path())
        {
            return page.map(responder::robots_txt);
        }

        let verified = self.verify(request)?;
        record.key(verified.key);
        let signed = SignedTarget::of(&verified)?;
        record.target(signed.target());
        let file_name = FileName::of(signed.target().url().path());
        let admitted = self.admission.admit(signed)?;
        record.on_trial(admitted.trial());
        if let Some(robot_check) = &mut robot_check {
            robot_check.admit(admitted.target())?;
        }
        let forwarded_for = if self.forwards_address {
            ForwardedFor::of(&request.headers, client)
        } else {
            None
        };
        let wanted = Wanted {
            forwarded_for: forwarded_for.as_ref(),
            deadline,
            ..Wanted::whole(&admitted)
        };
        let asked = Asked::of(request);
        let Served {
            mut response,
            redirects,
        } = self.cache.respond(asked, wanted, record).await?;
        record.redirected(&redirects);
        if let Some(robot_check) = &mut robot_check {
            robot_check.admit_response(admitted.target(), &redirects, response.headers())?;
        }
        if request.version >= Version::HTTP_2 {
            responder::detach(response.headers_mut())?;
        }
        self.responder
            .describe_file(&file_name, response.headers_mut());
        Ok(response.map(|body| body.map_or(Content::Empty, Content::Image)))
    }

    fn verify(&self, request: &Parts) -> Result<Verified, Refusal> {
        let mut path = request
            .uri
            .path_and_query()
            .map_or("", PathAndQuery::as_str);
        if let Some(prefix) = &self.path_prefix {
            path = strip_prefix(path, prefix).unwrap_or(path);
        }
        let signed = SignedPath::split(path).ok_or(Refusal::NoRoute)?;
        if self.fetcher.via.is_in(&request.headers) {
            return Err(Refusal::Loop);
        }
        Ok(self.keys.verify(&signed)?)
    }

    /// Drops a signed URL from the cache. It need not be admitted: a takedown denies it first.
    fn purge(&self, request: &Parts) -> ProxyResult {
        let signed = self.verify(request)?;
        // What is no target has never been stored.
        if let Ok(signed) = SignedTarget::of(&signed) {
            let target = signed.target();
            let rewritten = self.admission.rules.current().rewrite(target.url());
            let entries = self.cache.purge(rewritten.iter().chain([target.url()]));
            info!(url = %target.without_credentials(), entries, "Purged");
        }
        Ok(responder::empty(StatusCode::OK))
    }

    fn finish(
        &self,
        request: &Parts,
        response: ProxyResult,
        mut record: RequestRecord,
    ) -> Response<ResponseBody> {
        let response = response.unwrap_or_else(|refusal| {
            debug!(cause = %refusal, "request refused");
            let response = self.responder.refuse(&refusal);
            if matches!(refusal, Refusal::NoRoute | Refusal::BadSignature) {
                record.path(|| refused_path::loggable(request.uri.path()));
            }
            record.refused(refusal);
            response
        });
        debug!(status = response.status().as_u16(), "response to client");
        record.responded(response.status());
        self.responder
            .finish(&request.method, response)
            .map(|content| ResponseBody::new(content, record))
    }
}
