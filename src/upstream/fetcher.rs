//! One fetch, from its permit to its validated response.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use http::header::{IF_RANGE, RANGE};
use http::{HeaderMap, Method, Response};
use tracing::warn;

use super::client::{BufferBudget, OriginBody, OriginClient};
use super::connect::{Connector, Router};
use super::dns::Resolver;
use super::fetched::{FetchRequest, Fetched, Hop, Hops};
use super::limiter::{Permit, RequestLimiter};
use super::metrics::UpstreamMetrics;
use super::origin::Origin;
use super::pacer::Pacer;
use super::pauses::HostPauses;
use super::pool::Pool;
use super::redirects::Follower;
use super::request_headers;
use super::settings::{Settings, System};
use super::tls::TlsClient;
use super::validation::{self, BodyStart, ValidatedBody, Validation};
use crate::admission::{Admission, Admitted};
use crate::net::DescriptorBudget;
use crate::refusal::Refusal;
use crate::sites::{SiteSettings, Sites};
use crate::telemetry::{Metrics, Trail};
use crate::util::BoxError;

/// The last stage of the proxy: it turns an admitted target into a validated response.
pub(crate) struct Fetcher {
    pub(crate) admission: Arc<Admission>,
    pub(crate) sites: Arc<Sites>,
    pub(crate) settings: Settings,
    pub(crate) descriptors: Arc<DescriptorBudget>,
    limiter: Arc<RequestLimiter>,
    pacer: Option<Pacer>,
    follower: Follower,
}

/// The versions of what a reload can change about a fetch.
#[derive(Clone, Copy, Default)]
pub(crate) struct Versions {
    pub(crate) rules: u64,
    pub(crate) sites: u64,
}

impl Fetcher {
    pub(crate) fn new(
        settings: Settings,
        admission: Arc<Admission>,
        sites: Arc<Sites>,
        system: System,
        pacer: Option<Pacer>,
        metrics: Option<&Metrics>,
    ) -> Result<Self, BoxError> {
        let System {
            capacity,
            egress,
            dns,
            roots,
        } = system;
        let affordable = capacity.requests;
        let max_requests = settings.max_requests.unwrap_or(affordable);
        if max_requests > affordable {
            warn!(
                "the limit on open files is enough for --max-requests {affordable}; beyond that, fetches may fail"
            );
        }
        let (descriptors, metrics) = (
            DescriptorBudget::new(capacity),
            UpstreamMetrics::new(metrics)?,
        );
        let max_idle = if settings.keep_alive {
            capacity.idle_origins
        } else {
            0
        };
        let connector = Arc::new(Connector {
            router: Router {
                admission: Arc::clone(&admission),
                egress,
                resolver: Resolver::new(dns, Arc::clone(&descriptors), metrics.clone()).into(),
                descriptors: Arc::clone(&descriptors),
            },
            tls: TlsClient::new(roots, metrics.clone())
                .map_err(|error| format!("cannot set up TLS: {error}"))?,
            descriptors: Arc::clone(&descriptors),
            metrics: metrics.clone(),
        });
        let pool = Pool::new(
            max_idle,
            Arc::clone(&descriptors),
            metrics.idle_connections.clone(),
        );
        let client = OriginClient {
            admission: Arc::clone(&admission),
            sites: Arc::clone(&sites),
            pool,
            buffers: BufferBudget::new(max_requests),
            keep_alive: settings.keep_alive,
            connector,
        };
        Ok(Self {
            admission,
            descriptors,
            limiter: RequestLimiter::new(max_requests, metrics.evicted_fetches),
            pacer,
            sites,
            follower: Follower {
                client,
                pauses: HostPauses::new(metrics.paused_fetches),
                max_redirects: settings.max_redirects,
            },
            settings,
        })
    }

    /// Gives the headers by the request's deadline. Whoever takes the body must watch it from then on.
    pub(crate) async fn fetch(
        &self,
        request: FetchRequest<'_>,
        trail: Option<&mut Trail>,
    ) -> Result<Fetched, Refusal> {
        let fetch = pin!(self.fetch_in_slot(request, trail));
        let fetched = request.deadline.bound(fetch).await;
        fetched.unwrap_or(Err(Refusal::TransferTimeout))
    }

    async fn fetch_in_slot(
        &self,
        request: FetchRequest<'_>,
        trail: Option<&mut Trail>,
    ) -> Result<Fetched, Refusal> {
        let permit = if let Some(background) = request.background {
            self.limiter
                .try_acquire_free(background)
                .ok_or(Refusal::Overloaded)?
        } else if let Some(permit) = self.limiter.try_acquire() {
            permit
        } else {
            Box::pin(self.acquire_by_eviction(request.target)).await?
        };
        let (response, body, hops) = {
            let mut fetch = pin!(self.fetch_valid(request, &permit, trail));
            let unless_evicted = poll_fn(|cx| match fetch.as_mut().poll(cx) {
                Poll::Pending => permit.poll_evicted(cx).map(|()| Err(Refusal::Evicted)),
                outcome => outcome,
            });
            unless_evicted.await?
        };
        let response = response.map(|start| match start {
            Some(start) => Some(ValidatedBody::new(start, body, permit)),
            None => {
                body.discard();
                None
            }
        });
        Ok(Fetched { response, hops })
    }

    /// Closes the idle connections to addresses that a block list names.
    pub(crate) fn close_listed_connections(&self) {
        self.follower
            .client
            .pool
            .close_where(|address| self.admission.is_listed(address));
    }

    async fn acquire_by_eviction(&self, target: &Admitted) -> Result<Permit, Refusal> {
        let addresses = async {
            let route = self.follower.client.connector.router.route(target).await?;
            Ok(route.origin_addresses().to_vec())
        };
        let origin = Origin::of(target.target().url())?;
        self.limiter
            .acquire_by_eviction(origin.host(), addresses)
            .await
    }

    async fn fetch_valid(
        &self,
        request: FetchRequest<'_>,
        permit: &Permit,
        mut trail: Option<&mut Trail>,
    ) -> Result<(Response<Option<BodyStart>>, OriginBody, Hops), Refusal> {
        if let Some(pacer) = &self.pacer {
            pacer.await_turn().await;
        }
        let (mut method, mut ignores_range) = (request.method, false);
        loop {
            let asks_for_range = !ignores_range && request.headers.contains_key(RANGE);
            let headers = |site: &SiteSettings| {
                let mut headers = self.headers_for(request, site);
                if ignores_range {
                    headers.remove(RANGE);
                    headers.remove(IF_RANGE);
                }
                headers
            };
            if let Some(trail) = &mut trail {
                trail.redirects.clear();
            }
            let request = FetchRequest { method, ..request };
            let (hops, mut body) = (self.follower)
                .follow(request, headers, &permit.site, trail.as_deref_mut())
                .await?;
            if let Some(trail) = &mut trail {
                trail.responded_at = Some(Instant::now());
            }
            let Hop {
                status,
                headers,
                site,
                ..
            } = &hops.last;
            let validation = Validation {
                settings: &self.settings,
                max_size: site.max_size,
            };
            let refusal = match validation
                .validate(*status, headers, &mut body, asks_for_range)
                .await
            {
                Ok(validated) => return Ok((validated, body, hops)),
                Err(refusal) => refusal,
            };
            // A body that has failed, or whose framing is in doubt, takes its connection with it.
            if refusal.is_about_origin_response() {
                body.discard();
            }
            // Only the start of a body can overrule a wrong label.
            let is_mislabelled = matches!(refusal, Refusal::NoType | Refusal::BadType(_));
            let may_be_recognised = is_mislabelled && self.settings.sniff;
            if may_be_recognised && method == Method::HEAD {
                method = &Method::GET;
            } else if may_be_recognised
                && asks_for_range
                && validation::hides_its_type(*status, headers)
            {
                ignores_range = true;
            } else if is_mislabelled && validation::is_unusual_success(*status) {
                return Err(Refusal::origin_status(*status));
            } else {
                return Err(refusal);
            }
        }
    }

    /// The headers of the first hop.
    pub(crate) fn headers_for_origin(&self, request: FetchRequest) -> HeaderMap {
        self.headers_for(request, &self.sites.of(request.target.target().url()))
    }

    fn headers_for(&self, request: FetchRequest, site: &SiteSettings) -> HeaderMap {
        request_headers::for_origin(request, site, &self.settings, &self.admission.rules)
    }

    pub(crate) fn versions(&self) -> Versions {
        Versions {
            rules: self.admission.rules.version(),
            sites: self.sites.version(),
        }
    }
}
