//! One fetch, from its permit to its validated response.

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, Method};
use tracing::warn;

use super::client::{OriginClient, SetupError};
use super::egress::Egress;
use super::limiter::RequestLimiter;
use super::pacer::Pacer;
use super::redirects::RedirectingClient;
use super::request_headers::RequestHeaders;
use super::settings::Settings;
use super::validation::{ValidatedResponse, Validation};
use crate::admission::{Admission, Admitted};
use crate::net::Capacity;
use crate::refusal::Refusal;
use crate::telemetry::RequestRecord;

/// The last stage of the proxy: it turns an admitted target into a validated response.
pub(crate) struct Fetcher {
    pub(crate) admission: Arc<Admission>,
    pub(crate) request_headers: RequestHeaders,
    limiter: RequestLimiter,
    pacer: Option<Pacer>,
    client: RedirectingClient,
    validation: Validation,
}

/// A client's request, as far as a fetch depends on it.
#[derive(Clone, Copy)]
pub(crate) struct FetchRequest<'a> {
    pub(crate) target: &'a Admitted,
    pub(crate) method: &'a Method,
    pub(crate) headers: &'a HeaderMap,
    /// The client's address, which a Unix socket does not have.
    pub(crate) client: Option<IpAddr>,
}

impl<'a> FetchRequest<'a> {
    pub(crate) fn new(target: &'a Admitted, parts: &'a Parts, client: Option<IpAddr>) -> Self {
        Self {
            target,
            method: &parts.method,
            headers: &parts.headers,
            client,
        }
    }
}

impl Fetcher {
    pub(crate) fn new(
        settings: Settings,
        admission: Arc<Admission>,
        egress: Egress,
        capacity: Capacity,
        pacer: Option<Pacer>,
    ) -> Result<Self, SetupError> {
        let affordable = capacity.requests;
        let max_requests = settings.max_requests.unwrap_or(affordable);
        if max_requests > affordable {
            warn!(
                "the limit on open files is enough for --max-requests {affordable}; beyond that, fetches may fail"
            );
        }
        let client = OriginClient::new(&settings, capacity, Arc::clone(&admission.guard), egress)?;
        Ok(Self {
            admission,
            limiter: RequestLimiter::new(max_requests),
            pacer,
            client: RedirectingClient::new(client, &settings),
            validation: Validation {
                allowed_types: settings.allowed_types,
                sniff: settings.sniff,
                max_size: settings.max_size,
            },
            request_headers: RequestHeaders {
                user_agent: settings.user_agent,
                server_name: settings.server_name,
                allowed_types: settings.allowed_types,
                forward_address: settings.forward_address,
            },
        })
    }

    pub(crate) async fn fetch(
        &self,
        request: FetchRequest<'_>,
        record: &mut RequestRecord,
    ) -> Result<ValidatedResponse, Refusal> {
        let permit = self.limiter.try_acquire()?;
        if let Some(pacer) = &self.pacer {
            pacer.await_turn().await;
        }
        let mut method = request.method;
        loop {
            let response = self
                .client
                .fetch(request.target, &self.admission, method, || {
                    self.headers_for_origin(request)
                })
                .await?;
            record.origin_responded();
            match self.validation.validate(response, request.headers).await {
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

    pub(crate) fn headers_for_origin(&self, request: FetchRequest) -> HeaderMap {
        self.request_headers
            .headers(request.headers, request.client, &self.admission.rules)
    }
}
