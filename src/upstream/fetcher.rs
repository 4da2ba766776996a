//! One fetch, from its permit to its validated response.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use http::header::{ACCEPT, REFERER, USER_AGENT, VIA};
use http::{HeaderMap, Response, StatusCode};
use rustls::pki_types::CertificateDer;
use thread_local::ThreadLocal;
use tokio::sync::Mutex;
use tokio::task::yield_now;
use tokio::time::timeout;
use tracing::warn;
use url::Url;

use super::UpstreamMetrics;
use super::body::OriginBody;
use super::client::OriginClient;
use super::connect::{Connector, Router};
use super::dns::{ConfigFiles, Resolver};
use super::egress::Egress;
use super::etag;
use super::limiter::{MaxRequests, Permit, RequestLimiter};
use super::origin::Origin;
use super::pool::Pool;
use super::redirects::Follower;
use super::tls;
use super::turns::Turns;
use super::validation::{BodyStart, ValidatedBody, ValidatedResponse, Validation};
use super::wanted::{Via, Wanted};
use crate::admission::{Admission, Peer};
use crate::headers::AllowedTypes;
use crate::memory::{Charge, Memory};
use crate::net::{Capacity, DescriptorBudget, host};
use crate::refusal::Refusal;
use crate::sites::{SiteSettings, Sites};
use crate::target::Target;
use crate::telemetry::{FailureLog, Metrics, Trail};
use crate::util::BoxError;

/// The limit on the wait for a turn under `--timeout 0`.
const DEFAULT_MAX_WAIT: Duration = Duration::from_mins(2);
/// The number of fetches that a worker starts before it takes in events again.
const STARTS_PER_BATCH: usize = 6;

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

/// The settings of a [`Fetcher`].
pub(crate) struct Settings {
    pub(crate) max_redirects: u32,
    /// `None` for as many as the open-file limit allows.
    pub(crate) max_requests: Option<usize>,
    pub(crate) keep_alive: bool,
    pub(crate) allowed_types: AllowedTypes,
    /// Whether a mislabelled image is recognised by its first bytes.
    pub(crate) sniff: bool,
    /// Whether failures are logged here, since no access log has them.
    pub(crate) logs_failures: bool,
}

/// The machine's open-file limit, memory, egress proxies, name servers and certificate authorities.
pub(crate) struct System {
    pub(super) capacity: Capacity,
    pub(super) memory: Memory,
    pub(crate) egress: Egress,
    pub(super) dns: ConfigFiles,
    pub(super) roots: Vec<CertificateDer<'static>>,
}

/// A validated response, and the way that it came. It has no caching headers yet.
pub(crate) struct Fetched {
    pub(crate) response: ValidatedResponse,
    pub(crate) hops: Hops,
}

/// The responses of one fetch, as their origins sent them.
pub(crate) struct Hops {
    pub(crate) redirects: Vec<Hop>,
    /// The target that each redirect led to.
    pub(crate) locations: Vec<Target>,
    pub(crate) last: Hop,
    /// Whether the URL of any hop held credentials.
    pub(crate) had_credentials: bool,
}

/// One response, and the server that sent it. No client may get its headers unfiltered.
pub(crate) struct Hop {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) peer: Peer,
    /// The settings that it was fetched under.
    pub(crate) site: Arc<SiteSettings>,
}

/// The versions of what a reload can change about a fetch.
#[derive(Clone, Copy, Default)]
pub(crate) struct Versions {
    pub(crate) rules: u64,
    pub(crate) sites: u64,
}

/// Makes a busy worker finish fetches before it starts more, by counting those that it has started since
/// it last took in events.
///
/// Events are served in order of arrival. Left to that, a burst of requests would all be started
/// first, each with a connection and buffers of its own, while the responses lay waiting. With
/// a thousand clients, that takes a fifth more memory.
#[derive(Default)]
pub(crate) struct Pacer(ThreadLocal<Mutex<usize>>);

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
            capacity, memory, ..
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
        let descriptors = DescriptorBudget::new(capacity);
        let metrics = UpstreamMetrics::new(metrics)?;
        let router = Router {
            admission: Arc::clone(&admission),
            egress: system.egress,
            resolver: Resolver::new(system.dns, &descriptors, &memory, &metrics),
            descriptors: Arc::clone(&descriptors),
        };
        let max_idle = if settings.keep_alive {
            capacity.idle_origins
        } else {
            0
        };
        let client = OriginClient {
            admission: Arc::clone(&admission),
            sites: Arc::clone(&sites),
            router: router.into(),
            connector: Connector::new(system.roots, &descriptors, &memory, &metrics)?.into(),
            pool: Pool::new(max_idle, &descriptors, &memory, metrics.idle_connections),
            keep_alive: settings.keep_alive,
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
            let route = self.follower.client.router.route(wanted.target).await?;
            Ok(route.origin_addresses().to_vec())
        };
        let origin = Origin::of(wanted.url())?;
        let wait = Box::pin(self.limiter.acquire(&origin, addresses));
        let permit = self.in_time(wanted, wait).await.flatten();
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
        let outcome = {
            let mut fetch = pin!(self.fetch_valid(wanted, &permit, trail));
            let unless_evicted = pin!(poll_fn(|cx| match fetch.as_mut().poll(cx) {
                Poll::Pending => permit.poll_evicted(cx).map(|()| Err(Refusal::Evicted)),
                outcome => outcome,
            }));
            wanted.deadline.bound(unless_evicted).await
        };
        let last_url = trail.last_url(wanted.url());
        let (response, body, hops) = outcome
            .unwrap_or(Err(Refusal::TransferTimeout))
            .inspect_err(|refusal| self.note_failure(last_url, refusal))?;
        let with_host = |log| (log, host::of(last_url).into());
        let failure_log = self.failure_log.clone().map(with_host);
        let response = response.map(|start| {
            let Some(start) = start else {
                body.discard();
                return None;
            };
            Some(ValidatedBody::new(start, body, permit, failure_log))
        });
        Ok(Fetched { response, hops })
    }

    /// Waits for the memory to send a body that is here already, in line with the fetches.
    pub(crate) async fn room_to_send(&self, wanted: Wanted<'_>) -> Result<Charge, Refusal> {
        if let Some(charge) = self.limiter.try_send() {
            return Ok(charge);
        }
        let origin = Origin::of(wanted.url())?;
        let wait = Box::pin(self.limiter.wait_to_send(origin.host()));
        self.in_time(wanted, wait).await?
    }

    /// The limit on a wait for memory, before a request's site is known.
    pub(crate) fn max_wait(&self) -> Duration {
        self.sites.timeout().unwrap_or(DEFAULT_MAX_WAIT)
    }

    /// Closes the idle connections to addresses that a block list names.
    pub(crate) fn close_listed_connections(&self) {
        let pool = &self.follower.client.pool;
        pool.close_where(|address| self.admission.is_listed(address));
    }

    pub(crate) fn versions(&self) -> Versions {
        Versions {
            rules: self.admission.rules.version(),
            sites: self.sites.version(),
        }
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
        outcome.unwrap_or(None).ok_or(Refusal::Overloaded)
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
        let (hops, mut body) = self
            .follower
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
        wanted.add_to(&mut headers, hop);
        headers
    }

    fn note_failure(&self, url: &Url, refusal: &Refusal) {
        if let Some(log) = &self.failure_log {
            log.note(&host::of(url), refusal);
        }
    }
}

impl System {
    pub(crate) fn read(capacity: Capacity, memory: Memory) -> Result<Self, BoxError> {
        Ok(Self {
            capacity,
            memory,
            egress: Egress::from_environment()?,
            dns: ConfigFiles::of_system(),
            roots: tls::load_roots()?,
        })
    }
}

impl Pacer {
    /// Waits until this fetch may start, in order of arrival. It waits for no origin, so a slow one
    /// holds up no other.
    async fn await_turn(&self) {
        let mut started = self.0.get_or_default().lock().await;
        if *started == STARTS_PER_BATCH {
            yield_now().await;
            *started = 0;
        }
        *started += 1;
    }
}

#[cfg(test)]
impl Hop {
    pub(crate) fn of(status: u16, headers: HeaderMap) -> Self {
        Self {
            status: status.try_into().unwrap(),
            headers,
            peer: Peer::default(),
            site: Arc::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;
    use tokio::net::UnixStream;

    use super::*;

    #[tokio::test]
    async fn a_response_is_read_before_the_rest_of_a_burst_starts() {
        const BURST: usize = 4 * STARTS_PER_BATCH;
        let pacer = Arc::new(Pacer::default());
        let order = Arc::new(parking_lot::Mutex::new(vec![]));
        let (mut origin, ours) = UnixStream::pair().unwrap();
        origin.write_all(b"a response").await.unwrap();
        let mut tasks = tokio::task::JoinSet::new();
        for number in 0..BURST {
            let pacer = Arc::clone(&pacer);
            let order = Arc::clone(&order);
            tasks.spawn(async move {
                pacer.await_turn().await;
                order.lock().push(number);
            });
        }
        ours.readable().await.unwrap();
        assert!(order.lock().len() <= 2 * STARTS_PER_BATCH);
        tasks.join_all().await;
        assert_eq!(*order.lock(), (0..BURST).collect::<Vec<_>>());
    }
}
