//! An admitted target, fetched and vetted: which headers cross, and what may be served.

mod hop;
mod inbound;
mod limiter;
mod media_type;
mod origin_headers;
mod pacer;
mod relay;
pub(crate) mod sniff;
mod validate;

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, Method, Response};

use crate::admission::{Admission, Admitted};
use crate::refusal::Refusal;
use crate::telemetry::RequestRecord;
use crate::upstream::Upstream;
pub(crate) use limiter::RequestLimiter;
pub(crate) use media_type::AllowedTypes;
pub(crate) use origin_headers::OriginHeaders;
pub(crate) use pacer::Pacer;
pub(crate) use relay::ValidatedBody;
pub(crate) use validate::Validation;

/// An answer that a reader may have. A 304 or a 416 has no body.
pub(crate) type ValidatedResponse = Response<Option<ValidatedBody>>;

pub(crate) struct Fetcher {
    pub(crate) admission: Arc<Admission>,
    pub(crate) limiter: RequestLimiter,
    pub(crate) pacer: Option<Pacer>,
    pub(crate) origin_headers: OriginHeaders,
    pub(crate) upstream: Upstream,
    pub(crate) validation: Validation,
}

/// A reader's request, as far as a fetch depends on it.
#[derive(Clone, Copy)]
pub(crate) struct FetchRequest<'a> {
    pub(crate) target: &'a Admitted,
    pub(crate) method: &'a Method,
    pub(crate) headers: &'a HeaderMap,
    /// The peer's address, where the listener has such a thing.
    pub(crate) client: Option<IpAddr>,
}

impl<'a> FetchRequest<'a> {
    pub(crate) fn new(target: &'a Admitted, request: &'a Parts, client: Option<IpAddr>) -> Self {
        Self {
            target,
            method: &request.method,
            headers: &request.headers,
            client,
        }
    }
}

impl Fetcher {
    pub(crate) async fn fetch(
        &self,
        order: FetchRequest<'_>,
        record: &mut RequestRecord,
    ) -> Result<ValidatedResponse, Refusal> {
        let permit = self.limiter.take()?;
        if let Some(pacer) = &self.pacer {
            pacer.await_turn().await;
        }
        let mut method = order.method;
        loop {
            let response = self
                .upstream
                .fetch(order.target, &self.admission, method, || {
                    self.headers_for_origin(order)
                })
                .await?;
            record.origin_responded();
            match self.validation.validate(response, order.headers).await {
                // HEAD must agree with GET, and only a body can overrule a wrong label.
                Err(Refusal::NoType | Refusal::BadType(_))
                    if method == Method::HEAD && self.validation.sniff =>
                {
                    method = &Method::GET;
                }
                validated => return Ok(validated?.map(|body| Some(body?.with_permit(permit)))),
            }
        }
    }

    pub(crate) fn headers_for_origin(&self, order: FetchRequest) -> HeaderMap {
        self.origin_headers
            .headers(order.headers, order.client, &self.admission.rules)
    }
}
