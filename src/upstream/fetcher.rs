//! One fetch, from its permit to its validated response.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use http::header::{ACCEPT, REFERER, USER_AGENT, VIA};
use http::{HeaderMap, Response};
use tokio::time::timeout;
use tracing::warn;
use url::Url;

use super::client::{OriginBody, OriginClient};
use super::connect::{Connector, Router};
use super::dns::Resolver;
use super::hops::Hops;
use super::limiter::{MaxRequests, Permit, RequestLimiter};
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
use crate::admission::Admission;
use crate::memory::{Charge, Memory};
use crate::net::{DescriptorBudget, host};
use crate::refusal::Refusal;
use crate::sites::{SiteSettings, Sites};
use crate::telemetry::{FailureLog, Metrics, Trail};
use crate::util::BoxError;

/// The limit on the wait for a turn under `--timeout 0`.
const DEFAULT_MAX_WAIT: Duration = Duration::from_secs(120);

/// The last stage of the proxy: it turns an admitted target into a validated response.
pub(crate) struct Fetcher {
    pub(crate) admission: Arc<Admission>,
    pub(crate) sites: Arc<Sites>,
    pub(crate) via: Via,
    pub(crate) descriptors: Arc<DescriptorBudget>,
    pub(crate) memory: Memory,
    pub(crate) failure_log: Option<Arc<FailureLog>>,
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
            memory,
            egress,
            dns,
            roots,
        } = system;
        let affordable = capacity.requests;
        let max_requests = MaxRequests {
            chosen: settings.max_requests,
            affordable,
            with_line: capacity.requests_with_line,
        };
        if settings.max_requests > Some(affordable) {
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
                resolver: Resolver::new(dns, Arc::clone(&descriptors), &memory, metrics.clone()),
                descriptors: Arc::clone(&descriptors),
            },
            tls: TlsClient::new(roots, &memory, metrics.clone())
                .map_err(|error| format!("cannot set up TLS: {error}"))?,
            descriptors: Arc::clone(&descriptors),
            memory: memory.clone(),
            metrics: metrics.clone(),
        });
        let pool = Pool::new(
            max_idle,
            Arc::clone(&descriptors),
            &memory,
            metrics.idle_connections.clone(),
        );
        let client = OriginClient {
            admission: Arc::clone(&admission),
            sites: Arc::clone(&sites),
            pool,
            keep_alive: settings.keep_alive,
            connector,
        };
        Ok(Self {
            admission,
            via,
            descriptors,
            limiter: RequestLimiter::new(max_requests, memory.clone(), metrics.evicted_fetches),
            memory,
            failure_log: settings.logs_failures.then(Arc::default),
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
        let permit = self.permit_for(wanted).await?;
        self.fetch_with(permit, wanted, trail).await
    }

    /// The first half of a [`fetch`](Self::fetch): the wait for its turn.
    pub(crate) async fn permit_for(&self, wanted: Wanted<'_>) -> Result<Permit, Refusal> {
        if let Some(permit) = self.limiter.try_acquire(wanted.url().scheme() == "https") {
            return Ok(permit);
        }
        let addresses = || async {
            let router = &self.follower.client.connector.router;
            Ok(router
                .route(wanted.target)
                .await?
                .origin_addresses()
                .to_vec())
        };
        let origin = Origin::of(wanted.url())?;
        let permit = Box::pin(self.limiter.acquire(&origin, addresses));
        let permit = self.in_time(wanted, permit).await.flatten();
        permit.inspect_err(|refusal| self.note_failure(wanted.url(), refusal))
    }

    /// The second half.
    pub(crate) async fn fetch_with(
        &self,
        permit: Permit,
        wanted: Wanted<'_>,
        trail: Option<&mut Trail>,
    ) -> Result<Fetched, Refusal> {
        let mut own_trail = Trail::default();
        let trail = trail.unwrap_or(&mut own_trail);
        let fetched = wanted
            .deadline
            .bound(pin!(self.fetch_in_slot(permit, wanted, trail)))
            .await;
        let fetched = fetched.unwrap_or(Err(Refusal::TransferTimeout));
        fetched.inspect_err(|refusal| self.note_failure(trail.last_url(wanted.url()), refusal))
    }

    fn note_failure(&self, url: &Url, refusal: &Refusal) {
        if let Some(log) = &self.failure_log {
            log.note(&host::of(url), refusal);
        }
    }

    /// Waits for the memory to send a body that is here already, in line with the fetches.
    pub(crate) async fn room_to_send(&self, wanted: Wanted<'_>) -> Result<Charge, Refusal> {
        if let Some(charge) = self.limiter.try_send() {
            return Ok(charge);
        }
        let origin = Origin::of(wanted.url())?;
        let charge = Box::pin(self.limiter.wait_to_send(origin.host()));
        self.in_time(wanted, charge).await?
    }

    /// The limit on a wait for memory, before a request's site is known.
    pub(crate) fn max_wait(&self) -> Duration {
        self.sites.timeout().unwrap_or(DEFAULT_MAX_WAIT)
    }

    /// Bounds a wait in line by the site's timeout, and by the request's deadline.
    async fn in_time<W: Future>(
        &self,
        wanted: Wanted<'_>,
        mut wait: Pin<Box<W>>,
    ) -> Result<W::Output, Refusal> {
        let limit = self.sites.of(wanted.url()).timeout;
        let wait = wanted.deadline.bound(wait.as_mut());
        let outcome = Box::pin(timeout(limit.unwrap_or(DEFAULT_MAX_WAIT), wait)).await;
        outcome.ok().flatten().ok_or(Refusal::Overloaded)
    }

    async fn fetch_in_slot(
        &self,
        permit: Permit,
        wanted: Wanted<'_>,
        trail: &mut Trail,
    ) -> Result<Fetched, Refusal> {
        let (response, body, hops) = {
            let mut fetch = pin!(self.fetch_valid(wanted, &permit, trail));
            let unless_evicted = poll_fn(|cx| match fetch.as_mut().poll(cx) {
                Poll::Pending => permit.poll_evicted(cx).map(|()| Err(Refusal::Evicted)),
                outcome => outcome,
            });
            unless_evicted.await?
        };
        let host = || host::of(trail.last_url(wanted.url())).into();
        let failure_log = self.failure_log.clone().map(|log| (log, host()));
        let response = response.map(|start| match start {
            Some(start) => Some(ValidatedBody::new(start, body, permit, failure_log)),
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

    async fn fetch_valid(
        &self,
        wanted: Wanted<'_>,
        permit: &Permit,
        trail: &mut Trail,
    ) -> Result<(Response<Option<BodyStart>>, OriginBody, Hops), Refusal> {
        if let Some(pacer) = &self.pacer {
            pacer.await_turn().await;
        }
        trail.redirects.clear();
        let headers = |hop: &Url, site: &SiteSettings| self.headers_for(wanted, hop, site);
        let (hops, mut body) = (self.follower)
            .follow(wanted.target, headers, &permit.site, trail)
            .await?;
        trail.responded_at = Some(Instant::now());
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
