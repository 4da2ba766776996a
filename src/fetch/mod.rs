//! An admitted target, fetched and vetted: which headers cross, and what may be served.

mod hop;
mod inbound;
mod media_type;
mod outbound;
mod pace;
mod places;
mod relay;
pub(crate) mod sniff;
mod vet;

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, Method, Response};

use crate::admission::{Admission, Admitted};
use crate::refusal::Refusal;
use crate::telemetry::Record;
use crate::upstream::Upstream;
pub(crate) use media_type::Kinds;
pub(crate) use outbound::Outbound;
pub(crate) use pace::Pace;
pub(crate) use places::Places;
pub(crate) use relay::Relay;
pub(crate) use vet::Vetting;

/// An answer that a reader may have. A 304 or a 416 has no body.
pub(crate) type Vetted = Response<Option<Relay>>;

pub(crate) struct Fetcher {
    pub(crate) admission: Arc<Admission>,
    pub(crate) places: Places,
    pub(crate) pace: Option<Pace>,
    pub(crate) outbound: Outbound,
    pub(crate) upstream: Upstream,
    pub(crate) vetting: Vetting,
}

/// A reader's request, as far as a fetch depends on it.
#[derive(Clone, Copy)]
pub(crate) struct Order<'a> {
    pub(crate) target: &'a Admitted,
    pub(crate) method: &'a Method,
    pub(crate) headers: &'a HeaderMap,
    /// The peer's address, where the listener has such a thing.
    pub(crate) reader: Option<IpAddr>,
}

impl<'a> Order<'a> {
    pub(crate) fn new(target: &'a Admitted, request: &'a Parts, reader: Option<IpAddr>) -> Self {
        Self {
            target,
            method: &request.method,
            headers: &request.headers,
            reader,
        }
    }
}

impl Fetcher {
    pub(crate) async fn fetch(
        &self,
        order: Order<'_>,
        record: &mut Record,
    ) -> Result<Vetted, Refusal> {
        let place = self.places.take()?;
        if let Some(pace) = &self.pace {
            pace.await_turn().await;
        }
        let mut method = order.method;
        loop {
            let answer = self
                .upstream
                .fetch(order.target, &self.admission, method, || {
                    self.headers_for_origin(order)
                })
                .await?;
            record.origin_answered();
            match self.vetting.vet(answer, order.headers).await {
                // HEAD must agree with GET, and only a body can overrule a wrong label.
                Err(Refusal::NoType | Refusal::BadType(_))
                    if method == Method::HEAD && self.vetting.sniff =>
                {
                    method = &Method::GET;
                }
                vetted => return Ok(vetted?.map(|body| Some(body?.holding(place)))),
            }
        }
    }

    pub(crate) fn headers_for_origin(&self, order: Order) -> HeaderMap {
        self.outbound
            .headers(order.headers, order.reader, &self.admission.rules)
    }
}
