//! The HTTP client for origins. It follows no redirect, and decodes no body.
//!
//! An exchange is one request, on a pooled connection or a new one. It is made again after each
//! certificate that its origin's chain lacks has been fetched. Its body is read as its client takes it.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    CONNECTION, CONTENT_LENGTH, HOST, LOCATION, TRANSFER_ENCODING, USER_AGENT, VIA,
};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, Uri};
use http_body::Body;
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep, sleep, timeout, timeout_at};
use tracing::{debug, trace};

use super::connect::{
    AddressCheck, Connector, DEFAULT_DIAL_TIMEOUT, DialOptions, MIN_READ_SIZE, Router,
    request_target,
};
use super::failure::{self, ConnectError};
use super::origin::{FetchSite, Origin};
use super::pool::{OriginConnection, Pool, SendError};
use super::race;
use super::tls::MAX_FETCHED_ISSUERS;
use super::turns::Turn;
use crate::admission::{Admission, Admitted, Peer, PeerRefusal};
use crate::headers::list;
use crate::refusal::Refusal;
use crate::sites::Sites;
use crate::target::Target;

/// The bounds on how long a request on a reused connection may go unacknowledged. Between them it is
/// a quarter of `--timeout`, which leaves the rest for a new connection.
const MIN_ACK_WAIT: Duration = Duration::from_millis(250);
const MAX_ACK_WAIT: Duration = Duration::from_secs(2);

/// The limit on the file of an issuer's certificate.
const MAX_ISSUER_SIZE: usize = 32 << 10;
/// The limit on the download of an issuer's certificate, within the request's own.
const MAX_ISSUER_TIME: Duration = Duration::from_secs(3);
const MAX_ISSUER_REDIRECTS: usize = 2;
/// How long one URL of an issuer has before the next is tried beside it.
const ISSUER_HEAD_START: Duration = Duration::from_millis(500);

/// The limit on a body that cannot fill more of a receive buffer than every one starts with.
const MAX_UNWATCHED_LENGTH: u64 = 128 << 10;
/// The limit on an unwanted body that is read so that its connection can be reused.
const MAX_DRAINED_BYTES: u64 = 64 << 10;
/// How long the next request to that origin waits for the connection instead of dialling.
const MAX_WAIT_FOR_DRAIN: Duration = Duration::from_millis(100);
/// What is added to the limit on silences when a receive buffer shrinks. The kernel may then drop
/// what it has invited, and an origin waits the longer to send that again, the longer a client pauses.
const RETRANSMISSION_TIME: Duration = Duration::from_mins(1);

/// The sender of one hop's request.
pub(super) struct OriginClient {
    pub(super) admission: Arc<Admission>,
    pub(super) sites: Arc<Sites>,
    pub(super) router: Arc<Router>,
    pub(super) connector: Arc<Connector>,
    pub(super) pool: Arc<Pool>,
    pub(super) keep_alive: bool,
}

/// A body as it comes from an origin, not yet validated. Its connection goes back to the pool when
/// it has been read to its end.
pub(crate) struct OriginBody {
    body: Incoming,
    /// `None` once the body has ended.
    connection: Option<Box<OriginConnection>>,
    pool: Arc<Pool>,
    /// The declared length, or else the largest number.
    length: u64,
    /// The receive buffer that is enough for its client, if that has proved to be slow.
    enough_buffer: Option<usize>,
    max_silence: Option<Duration>,
    /// The timer for a silence. Most bodies arrive with their headers, and never need one.
    timer: Option<Pin<Box<Sleep>>>,
    is_waiting: bool,
    pub(crate) ends_at_close: bool,
    pub(crate) peer: Peer,
    /// Its turn at its host, which ends when it does.
    turn: Option<Turn>,
}

impl OriginClient {
    /// Sends a request. `headers` is called for each attempt, and `site` is told where it goes.
    pub(super) async fn send(
        &self,
        hop: &Admitted,
        mut headers: impl FnMut() -> HeaderMap,
        timeout: Option<Duration>,
        site: &FetchSite,
    ) -> Result<Response<OriginBody>, Refusal> {
        for _ in 0..=MAX_FETCHED_ISSUERS {
            match self.exchange(hop, &mut headers, timeout, site).await {
                Ok(response) => return Ok(response),
                Err(error) if error.issuer_urls.is_empty() => return Err(error.cause),
                Err(error) => Box::pin(self.fetch_issuer(hop, error, headers())).await?,
            }
        }
        Err(failure::unfetched_issuer())
    }

    async fn exchange(
        &self,
        hop: &Admitted,
        mut headers: impl FnMut() -> HeaderMap,
        timeout: Option<Duration>,
        site: &FetchSite,
    ) -> Result<Response<OriginBody>, ConnectError> {
        let origin = Origin::of(hop.target().url())?;
        // The proxy resolves the name anew for a request on an open connection too.
        let proxied = self.router.judge_proxied(hop).await?;
        let mut options = DialOptions {
            limit: timeout.unwrap_or(DEFAULT_DIAL_TIMEOUT),
            may_resume: true,
        };
        let mut may_be_pooled = true;
        loop {
            let mut connection = if may_be_pooled && let Some(idle) = self.pool.take_idle(&origin) {
                idle
            } else {
                Box::pin(self.connect(hop, &origin, may_be_pooled, options, site)).await?
            };
            let is_pooled = connection.times_pooled > 0;
            if is_pooled && !self.is_fit(&mut connection, hop) {
                connection.close();
                continue;
            }
            if let Some(peer) = &proxied {
                connection.peer = peer.clone();
            }
            match self.admission.check_peer(hop, &connection.peer) {
                Ok(()) => site.note(&origin, connection.peer.address),
                Err(PeerRefusal::Name(refusal)) => {
                    self.pool.release(connection);
                    return Err(refusal.into());
                }
                // The name may have other addresses, which a new dial will find.
                Err(PeerRefusal::Address(_)) if may_be_pooled => {
                    may_be_pooled = false;
                    continue;
                }
                Err(PeerRefusal::Address(refusal)) => return Err(refusal.into()),
            }

            let request = self.request(hop, &origin, headers())?;
            let outcome = if is_pooled {
                self.reuse(&mut connection, request, timeout).await
            } else {
                connection.send(request).await
            };
            let resumed = connection.resumed.take();
            match outcome {
                // An origin may close an idle connection just as we reuse it, and its others too.
                Err(error) if is_pooled && error.is_lost => {}
                Ok(response) if is_pooled && response.status() == StatusCode::REQUEST_TIMEOUT => {}
                Err(SendError { cause, is_lost }) => {
                    // We have the last word in a resumed handshake, so a server may abort it after that.
                    let is_abort = is_lost || matches!(cause, Refusal::Tls(_));
                    match resumed {
                        Some(server) if is_abort => self.connector.tls.forget(&server),
                        _ => return Err(cause.into()),
                    }
                    options.may_resume = false;
                }
                Ok(response) => {
                    let wants_login =
                        response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED;
                    if wants_login && proxied.is_some() {
                        return Err(Refusal::Egress("proxy authorization required".into()).into());
                    }
                    return Ok(OriginBody::of(response, connection, &self.pool, timeout));
                }
            }
            may_be_pooled = false;
        }
    }

    async fn connect(
        &self,
        hop: &Admitted,
        origin: &Origin,
        may_be_pooled: bool,
        options: DialOptions,
        site: &FetchSite,
    ) -> Result<Box<OriginConnection>, ConnectError> {
        site.note(origin, None);
        let route = self.router.route(hop).await?;
        if let Some(name) = &route.full_name {
            self.admission.check_full_name(hop.target(), name)?;
        }
        let addresses = route.origin_addresses();
        self.admission
            .try_server(hop, route.full_name.as_deref(), addresses);
        site.note(origin, addresses.first().copied());

        let connector = Arc::clone(&self.connector);
        let dialled = origin.clone();
        let dial = async move {
            let link = connector.dial(&route, options).await?;
            let memory = &connector.memory;
            Ok(OriginConnection::new(dialled, link, &route, memory))
        };
        if may_be_pooled {
            self.pool.take_or_dial(origin, dial).await
        } else {
            dial.await
        }
    }

    /// Whether a connection from the pool is as good as a new one. While it was idle, its buffer may have
    /// ceased to suit the memory that is free, or its name may have left its address.
    fn is_fit(&self, connection: &mut OriginConnection, hop: &Admitted) -> bool {
        if !connection.socket.buffer().suits_a_response() {
            return false;
        }
        if let Some(expiry) = connection.address_expires
            && expiry <= Instant::now()
        {
            match self.router.check(hop, connection.socket.peer().ip()) {
                AddressCheck::Moved => return false,
                AddressCheck::HoldsUntil(later) => connection.address_expires = Some(later),
                AddressCheck::Unknown => {}
            }
        }
        true
    }

    /// Sends a request on a connection from the pool.
    ///
    /// A peer that has vanished, or that a NAT has forgotten, acknowledges nothing. The kernel can thus
    /// tell it from a slow origin, which is never asked twice. It cannot see past a tunnel, so after the
    /// same silence the origin's connections that have been idle all the while are closed too.
    async fn reuse(
        &self,
        connection: &mut OriginConnection,
        request: Request<String>,
        timeout: Option<Duration>,
    ) -> Result<Response<Incoming>, SendError> {
        trace!(step = "connect", "the open connection is used again");
        self.connector.metrics.reuses.inc();
        let limit = MAX_ACK_WAIT.min(timeout.unwrap_or(Duration::MAX) / 4);
        connection.limit_wait_for_ack(limit.max(MIN_ACK_WAIT));
        let origin = connection.origin.clone();
        let began = Instant::now();
        let mut response = pin!(connection.send(request));
        let early = timeout_at(began + limit, &mut response).await;
        if !matches!(early, Ok(Ok(_))) && began.elapsed() >= limit {
            self.pool.close_older(&origin, began);
        }
        match early {
            Ok(outcome) => outcome,
            Err(_) => response.await,
        }
    }

    fn request(
        &self,
        hop: &Admitted,
        origin: &Origin,
        mut headers: HeaderMap,
    ) -> Result<Request<String>, Refusal> {
        let url = hop.target().url();
        let target = request_target(url, self.router.egress.proxy_for(url), &mut headers);
        headers.insert(HOST, origin.authority.clone());
        if !self.keep_alive {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let mut request = Request::new(String::new());
        *request.uri_mut() = escape_bars(&target)?;
        *request.headers_mut() = headers;
        Ok(request)
    }

    /// Gets a certificate that may complete an origin's chain, for the next handshake.
    async fn fetch_issuer(
        &self,
        hop: &Admitted,
        missing: ConnectError,
        headers: HeaderMap,
    ) -> Result<(), Refusal> {
        // Nothing of the client's request, or of the origin's site, goes to the issuer.
        let headers = list::only(&[VIA], &headers);
        let verifier = &self.connector.tls.verifier;
        let mut attempts = Vec::new();
        for url in &missing.issuer_urls {
            let download = async {
                let download = timeout(MAX_ISSUER_TIME, self.download_issuer(hop, url, &headers));
                download.await.unwrap_or(Err(Refusal::Timeout))
            };
            attempts.push(async {
                let fetched = verifier.fetch_issuer(url, download).await;
                fetched.inspect_err(|cause| {
                    debug!(%cause, "cannot fetch a certificate's issuer");
                    trace!(step = "tls", "that certificate cannot be fetched: {cause}");
                })
            });
        }
        let descriptors = &self.connector.descriptors;
        match race::first_success(attempts, ISSUER_HEAD_START, descriptors).await {
            Ok(()) => Ok(()),
            Err(causes) if causes.contains(&Refusal::OutOfDescriptors) => {
                Err(Refusal::OutOfDescriptors)
            }
            Err(_) => Err(missing.cause),
        }
    }

    async fn download_issuer(
        &self,
        origin: &Admitted,
        url: &str,
        headers: &HeaderMap,
    ) -> Result<Vec<u8>, Refusal> {
        let mut target = Target::parse(url.as_bytes())?;
        for _ in 0..=MAX_ISSUER_REDIRECTS {
            trace!(
                step = "tls",
                "the origin left out a certificate, which is at {}",
                target.without_credentials()
            );
            let hop = self.admission.admit_issuer(origin, target)?;
            let site = self.sites.of(hop.target().url());
            let mut headers = headers.clone();
            headers.insert(USER_AGENT, site.user_agent_under(&self.admission.rules));
            // An issuer's host counts toward no fetch's site.
            let uncounted = FetchSite::default();
            let exchange = self.exchange(&hop, || headers.clone(), site.timeout, &uncounted);
            let response = match exchange.await {
                Ok(response) => response,
                Err(error) if error.issuer_urls.is_empty() => return Err(error.cause),
                Err(_) => return Err(failure::unfetched_issuer()),
            };
            match (response.status(), response.headers().get(LOCATION)) {
                (status, Some(next)) if status.is_redirection() => {
                    target = hop.target().redirected_to(next.as_bytes())?;
                }
                (StatusCode::OK, _) => return read_issuer(response.into_body()).await,
                (status, _) => return Err(Refusal::origin_status(status)),
            }
        }
        Err(Refusal::TooManyRedirects)
    }
}

async fn read_issuer(mut body: OriginBody) -> Result<Vec<u8>, Refusal> {
    let mut file = Vec::new();
    while let Some(chunk) = poll_fn(|cx| body.poll_chunk(cx)).await? {
        if file.len() + chunk.len() > MAX_ISSUER_SIZE {
            return Err(Refusal::Protocol(
                "it is too large for a certificate".into(),
            ));
        }
        file.extend(chunk);
    }
    Ok(file)
}

/// A request's target as it is sent. Chromium escapes a `|` in a path, which the URL standard leaves
/// alone and Tomcat refuses. The rules and the log still see it as it was signed.
fn escape_bars(target: &str) -> Result<Uri, Refusal> {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    let parsed = if path.contains('|') {
        (path.replace('|', "%7C") + query).parse()
    } else {
        target.parse()
    };
    parsed.map_err(|_| Refusal::BadUrl)
}

impl OriginBody {
    fn of(
        response: Response<Incoming>,
        connection: Box<OriginConnection>,
        pool: &Arc<Pool>,
        max_silence: Option<Duration>,
    ) -> Response<Self> {
        let (head, body) = response.into_parts();
        let is_framed = head.headers.contains_key(CONTENT_LENGTH)
            || head.headers.contains_key(TRANSFER_ENCODING);
        let mut this = Self {
            length: body.size_hint().exact().unwrap_or(u64::MAX),
            enough_buffer: None,
            body,
            peer: connection.peer.clone(),
            connection: Some(connection),
            pool: Arc::clone(pool),
            max_silence,
            timer: None,
            is_waiting: false,
            ends_at_close: !is_framed,
            turn: None,
        };
        if this.body.is_end_stream() {
            this.release();
        }
        this.bound_buffer();
        Response::from_parts(head, this)
    }

    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, Refusal>> {
        let Poll::Ready(chunk) = self.poll_data(cx) else {
            ready!(self.poll_silence(cx));
            return Poll::Ready(Err(Refusal::Timeout));
        };
        self.is_waiting = false;
        // Whoever has the declared length asks for no more.
        if matches!(chunk, Ok(None)) || self.body.is_end_stream() {
            self.release();
        }
        Poll::Ready(chunk)
    }

    /// Fits the next reads to what its client takes, so that little is read ahead of that.
    pub(crate) fn fit_to_client(&mut self, read_size: usize, enough_buffer: Option<usize>) {
        self.enough_buffer = enough_buffer;
        if let Some(connection) = &mut self.connection
            && self.length > MIN_READ_SIZE as u64
        {
            connection.set_read_size(read_size);
        }
    }

    pub(crate) fn is_tls(&self) -> bool {
        matches!(&self.connection, Some(open) if open.origin.is_https)
    }

    pub(super) fn hold(&mut self, turn: Turn) {
        if !self.is_finished() {
            self.turn = Some(turn);
        }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.connection.is_none()
    }

    /// Gives up a body that nobody wants. A short one is read in the background, so that its
    /// connection can be reused.
    pub(crate) fn discard(mut self) {
        let is_short = !self.ends_at_close && self.body.size_hint().lower() <= MAX_DRAINED_BYTES;
        let origin = match &self.connection {
            Some(connection) if is_short && connection.is_open() => connection.origin.clone(),
            _ => return,
        };
        Arc::clone(&self.pool).add_pending(&origin, MAX_WAIT_FOR_DRAIN, async move {
            let mut allowance = MAX_DRAINED_BYTES;
            while let Some(chunk) = poll_fn(|cx| self.poll_data(cx)).await.ok()? {
                allowance = allowance.checked_sub(chunk.len() as u64)?;
            }
            self.connection
        });
    }

    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Refusal>> {
        while let Some(connection) = &mut self.connection {
            let frame = match ready!(connection.poll_frame(&mut self.body, cx)) {
                None => break,
                // Many TLS servers just hang up, and browsers take that for the end.
                Some(Err(error)) if self.ends_at_close && failure::is_bare_close(&error) => break,
                Some(frame) => frame.map_err(|error| failure::of_exchange(&error))?,
            };
            // Trailers are dropped, since they are headers that nothing has validated.
            if let Ok(chunk) = frame.into_data() {
                self.bound_buffer();
                return Poll::Ready(Ok(Some(chunk)));
            }
        }
        Poll::Ready(Ok(None))
    }

    /// Pays for the kernel's buffer, which may have grown with each read. If it is fixed instead, the
    /// connection is no good for another body.
    fn bound_buffer(&mut self) {
        // The kernel counts the packets' overhead too, and allows as much again for it.
        let fillable = match self.body.size_hint().exact() {
            Some(left) => (left as usize).saturating_mul(2),
            None => usize::MAX,
        };
        let enough = self.enough_buffer;
        if let Some(connection) = &mut self.connection
            && self.length > MAX_UNWATCHED_LENGTH
            && let Ok(true) = connection.socket.follow_buffer(fillable, enough)
            && !connection.is_retired
        {
            connection.is_retired = true;
            self.max_silence = self.max_silence.map(|limit| limit + RETRANSMISSION_TIME);
        }
    }

    fn release(&mut self) {
        if let Some(connection) = self.connection.take() {
            self.pool.release(connection);
        }
        self.turn = None;
    }

    /// Completes when the origin has been silent for too long. The clock starts when more is wanted
    /// and there is none, so a slow client never runs it.
    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(limit) = self.max_silence else {
            return Poll::Pending;
        };
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(limit)));
        if !self.is_waiting {
            self.is_waiting = true;
            timer.as_mut().reset(Instant::now() + limit);
        }
        timer.as_mut().poll(cx)
    }
}
