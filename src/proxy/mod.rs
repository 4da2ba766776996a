//! The story of a request, from its signed path to its answer.

mod body;
mod inbound;
mod media_type;
mod outbound;
mod reply;
mod sniff;
mod vet;

use std::net::IpAddr;

use http::request::Parts;
use http::{Method, Response, StatusCode};
use tracing::debug;

use crate::admission::{Admission, Admitted};
use crate::refusal::Refusal;
use crate::signature::{Key, SignedPath};
use crate::target::Target;
use crate::upstream::Upstream;
pub(crate) use body::Body;
pub(crate) use media_type::Kinds;
pub(crate) use outbound::Outbound;
pub(crate) use reply::Replies;
pub(crate) use vet::Vetting;

pub(crate) struct Proxy {
    pub(crate) key: Key,
    pub(crate) admission: Admission,
    pub(crate) outbound: Outbound,
    pub(crate) upstream: Upstream,
    pub(crate) vetting: Vetting,
    pub(crate) replies: Replies,
}

impl Proxy {
    /// `reader` is the peer's address, where the listener has such a thing.
    pub(crate) async fn handle(&self, request: &Parts, reader: Option<IpAddr>) -> Response<Body> {
        let response = match self.route(request, reader).await {
            Ok(response) => response,
            Err(refusal) => {
                debug!(cause = %refusal, "request refused");
                self.replies.refuse(&refusal)
            }
        };
        debug!(status = response.status().as_u16(), "response to client");
        self.replies.finish(&request.method, response)
    }

    async fn route(
        &self,
        request: &Parts,
        reader: Option<IpAddr>,
    ) -> Result<Response<Body>, Refusal> {
        if request.method != Method::GET && request.method != Method::HEAD {
            return Err(Refusal::Method);
        }
        if request.uri.path() == "/healthcheck" {
            return Ok(reply::empty(StatusCode::OK));
        }
        let path = request
            .uri
            .path_and_query()
            .map_or("", |path| path.as_str());
        let signed = SignedPath::split(path).ok_or(Refusal::NoRoute)?;
        if self.outbound.has_passed_through(&request.headers) {
            return Err(Refusal::Loop);
        }
        let target = Target::from_signed(&self.key.open(&signed)?)?;
        debug!(url = %target.without_credentials(), "signed client url");
        self.relay(&self.admission.admit(target)?, request, reader)
            .await
    }

    async fn relay(
        &self,
        target: &Admitted,
        request: &Parts,
        reader: Option<IpAddr>,
    ) -> Result<Response<Body>, Refusal> {
        let headers = || self.outbound.headers(&request.headers, reader);
        let mut method = &request.method;
        loop {
            let answer = self
                .upstream
                .fetch(target, &self.admission, method, headers)
                .await?;
            match self.vetting.vet(answer, &request.headers).await {
                // HEAD must agree with GET, and only a body can overrule a wrong label.
                Err(Refusal::NoType | Refusal::BadType(_))
                    if method == Method::HEAD && self.vetting.sniff =>
                {
                    method = &Method::GET;
                }
                vetted => return vetted,
            }
        }
    }
}
