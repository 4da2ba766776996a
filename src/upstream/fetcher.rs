//! One fetch, from its permit to its validated response.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use http::header::{ACCEPT, REFERER, USER_AGENT, VIA};
use http::{HeaderMap, Response};
use tracing::warn;
use url::Url;

use super::client::{BufferBudget, OriginBody, OriginClient};
use super::connect::{Connector, Router};
use super::dns::Resolver;
use super::hops::Hops;
use super::limiter::{Permit, RequestLimiter};
use super::metrics::UpstreamMetrics;
use super::origin::Origin;
use super::pacer::Pacer;
use super::pool::Pool;
use super::redirects::{Follower, etag};
use super::request_headers::{self, Via};
use super::settings::{Settings, System};
use super::tls::TlsClient;
use super::turns::Turns;
use super::validation::{BodyStart, ValidatedBody, ValidatedResponse, Validation};
use super::wanted::Wanted;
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
    pub(crate) via: Via,
    pub(crate) descriptors: Arc<DescriptorBudget>,
    settings: Settings,
    limiter: Arc<RequestLimiter>,
    pacer: Option<Pacer>,
    follower: Follower,
}

/// A validated response, and the way that it came. It has no caching headers yet.
pub(crate) struct Fetched {
    pub(crate) response: ValidatedResponse,
    pub(crate) hops: Hops,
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
        via: Via,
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
            via,
            descriptors,
            limiter: RequestLimiter::new(max_requests, metrics.evicted_fetches),
            pacer,
            sites,
            follower: Follower {
                client,
                turns: Turns::default(),
                retries: metrics.retries,
                max_redirects: settings.max_redirects,
            },
            settings,
        })
    }

    /// Gives the headers by the deadline. Whoever takes the body must watch it from then on.
    pub(crate) async fn fetch(
        &self,
        wanted: Wanted<'_>,
        trail: Option<&mut Trail>,
    ) -> Result<Fetched, Refusal> {
        let fetch = pin!(self.fetch_in_slot(wanted, trail));
        let fetched = wanted.deadline.bound(fetch).await;
        fetched.unwrap_or(Err(Refusal::TransferTimeout))
    }

    async fn fetch_in_slot(
        &self,
        wanted: Wanted<'_>,
        trail: Option<&mut Trail>,
    ) -> Result<Fetched, Refusal> {
        let permit = match self.limiter.try_acquire() {
            Some(permit) => permit,
            None => Box::pin(self.acquire_by_eviction(wanted.target)).await?,
        };
        let (response, body, hops) = {
            let mut fetch = pin!(self.fetch_valid(wanted, &permit, trail));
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
        wanted: Wanted<'_>,
        permit: &Permit,
        mut trail: Option<&mut Trail>,
    ) -> Result<(Response<Option<BodyStart>>, OriginBody, Hops), Refusal> {
        if let Some(pacer) = &self.pacer {
            pacer.await_turn().await;
        }
        if let Some(trail) = &mut trail {
            trail.redirects.clear();
        }
        let headers = |hop: &Url, site: &SiteSettings| self.headers_for(wanted, hop, site);
        let (hops, mut body) = (self.follower)
            .follow(wanted.target, headers, &permit.site, trail.as_deref_mut())
            .await?;
        if let Some(trail) = trail {
            trail.responded_at = Some(Instant::now());
        }
        let validation = Validation {
            settings: &self.settings,
            hop: &hops.last,
            extent: wanted.extent,
        };
        let mut response = match validation.validate(&mut body).await {
            Ok(response) => response,
            Err(refusal) => {
                // A body that has failed, or whose framing is in doubt, takes its connection with it.
                if refusal.is_about_origin_response() {
                    body.discard();
                }
                return Err(refusal);
            }
        };
        if let Some(last) = hops.locations.last() {
            Box::pin(etag::bind_to_file(&mut response, last, &mut body)).await?;
        }
        Ok((response, body, hops))
    }

    fn headers_for(&self, wanted: Wanted, hop: &Url, site: &SiteSettings) -> HeaderMap {
        let mut headers = HeaderMap::with_capacity(6);
        headers.insert(USER_AGENT, site.user_agent_under(&self.admission.rules));
        if let Some(referer) = &site.referer {
            headers.insert(REFERER, referer.clone());
        }
        headers.insert(ACCEPT, self.settings.allowed_types.accept_header());
        if let Some(via) = self.via.value() {
            headers.insert(VIA, via);
        }
        request_headers::add_wanted(wanted, hop, &mut headers);
        headers
    }

    pub(crate) fn versions(&self) -> Versions {
        Versions {
            rules: self.admission.rules.version(),
            sites: self.sites.version(),
        }
    }
}
