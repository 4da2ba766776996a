//! The way to a list: one request for each redirect, so that a hop gets only the logins that are its own.
//!
//! A list's host is the operator's choice, and may be private. Where that host redirects to is not, so
//! any other host must pass the checks of an image's redirect, apart from the rules.

use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, HOST, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body::Body;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::time::timeout;
use url::{Position, Url};

use crate::VERSION;
use crate::admission::Admission;
use crate::headers::redirect_location;
use crate::net::{Guard, host, urls};
use crate::refusal::Refusal;
use crate::target::Target;
use crate::upstream::connect::{Connector, Route, request_target};
use crate::upstream::egress::{Egress, judge_destination};
use crate::upstream::{NameKind, look_up, root_cause};
use crate::util::BoxError;

/// The limit on each silence of the server.
const MAX_SILENCE: Duration = Duration::from_secs(15);
const TIMED_OUT: &str = "operation timed out";
const MAX_REDIRECTS: usize = 5;

/// The client for one list.
pub(super) struct ListClient {
    url: Url,
    egress: Egress,
    admission: Admission,
    connector: Connector,
}

impl ListClient {
    pub(super) fn new(url: Url, guard: Arc<Guard>) -> Result<Self, BoxError> {
        let egress = Egress::from_environment()?;
        Ok(Self {
            url,
            admission: Admission::without_rules(guard, egress.proxies().cloned().collect()),
            egress,
            connector: Connector::for_one_task()?,
        })
    }

    /// The first response that is no redirect.
    pub(super) async fn get(&self, headers: &HeaderMap) -> Result<Response<Incoming>, BoxError> {
        let mut url = urls::without_credentials(&self.url);
        let mut stranger = None;
        let mut has_left_own_host = false;
        for _ in 0..=MAX_REDIRECTS {
            let route = self.route(&url, stranger.as_ref()).await?;
            let request = self.request(&url, headers.clone())?;
            let response = timeout(MAX_SILENCE, self.send(&route, request)).await;
            let response = response.map_err(|_| TIMED_OUT)??;
            let Some(location) = redirect_location(response.status(), response.headers()) else {
                return Ok(response);
            };
            let next = url.join(&urls::as_text(location.as_bytes()));
            let next = next.map_err(|_| refused(Refusal::BadUrl))?;
            if url.scheme() == "https" && next.scheme() != "https" {
                return Err("it redirects from https to http".into());
            }
            has_left_own_host |= host::of(&next) != host::of(&self.url);
            stranger = self.admit(&next, has_left_own_host).map_err(refused)?;
            url = next;
        }
        Err("too many redirects".into())
    }

    /// The target by which a redirect's addresses are judged, unless it is the operator's own server.
    fn admit(&self, next: &Url, has_left_own_host: bool) -> Result<Option<Target>, Refusal> {
        if !matches!(next.scheme(), "http" | "https") {
            return Err(Refusal::BadScheme);
        }
        if host::of(next) == host::of(&self.url) {
            if next.port_or_known_default() == self.url.port_or_known_default() {
                return Ok(None);
            }
            // Its other ports are for the list's own host to name.
            if !has_left_own_host {
                self.admission.check_port(next)?;
                return Ok(None);
            }
        }
        let target = Target::from_url(next.clone())?;
        self.admission.check(target).map(Some)
    }

    /// The addresses that were found and judged for a hop. Only those are dialled, so a name cannot be
    /// rebound.
    async fn route(&self, url: &Url, stranger: Option<&Target>) -> Result<Route, BoxError> {
        let proxy = self.egress.proxy_for(url);
        let addresses = if let Some(proxy) = proxy {
            if let Some(target) = stranger {
                let descriptors = &self.connector.descriptors;
                let look_up = |name| look_up(name, NameKind::Proxied);
                let verdict = judge_destination(target, &self.admission, descriptors, look_up);
                verdict.await.map_err(refused)?;
            }
            addresses_of(proxy, NameKind::of_configured(proxy)).await?
        } else if let Some(target) = stranger {
            self.permitted(target).await.map_err(refused)?
        } else {
            addresses_of(url, NameKind::of_configured(&self.url)).await?
        };
        Ok(Route::new(url, proxy, &addresses)?)
    }

    /// Those addresses of a redirect's host that may be dialled.
    async fn permitted(&self, target: &Target) -> Result<Vec<IpAddr>, Refusal> {
        let mut addresses: Vec<_> = host::address_of(target.url()).into_iter().collect();
        if let Some(name) = target.url().domain() {
            let found = look_up(name, NameKind::Target).await?;
            if let Some(full_name) = &found.full_name {
                self.admission.check_full_name(target, full_name)?;
            }
            addresses = found.addresses.to_vec();
        }
        let descriptors = &self.connector.descriptors;
        self.admission.permitted(target, &addresses, descriptors)
    }

    fn request(&self, url: &Url, mut headers: HeaderMap) -> Result<Request<String>, BoxError> {
        let authority = &url[Position::BeforeHost..Position::AfterPort];
        headers.insert(HOST, authority.try_into()?);
        headers.insert(USER_AGENT, format!("camod/{VERSION}").try_into()?);
        headers.insert(ACCEPT, HeaderValue::from_static("*/*"));
        let has_own_login =
            urls::has_credentials(&self.url) && urls::is_same_service(&self.url, url);
        if let Some(login) = urls::basic_auth(if has_own_login { &self.url } else { url }) {
            headers.insert(AUTHORIZATION, login);
        }
        let target = request_target(url, self.egress.proxy_for(url), &mut headers);
        let mut request = Request::get(&*target).body(String::new())?;
        *request.headers_mut() = headers;
        Ok(request)
    }

    async fn send(
        &self,
        route: &Route,
        request: Request<String>,
    ) -> Result<Response<Incoming>, BoxError> {
        let stream = self
            .connector
            .dial_once(route)
            .await
            .map_err(|cause| match cause {
                Refusal::Connect(_, detail) | Refusal::Egress(detail) => detail,
                other => other.to_string(),
            })?;
        let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        // It ends with its response, which any error reaches.
        tokio::spawn(connection);
        let response = sender.send_request(request).await;
        Ok(response.map_err(|error| root_cause(&error))?)
    }
}

/// The next piece of a list, or `None` at its end.
pub(super) async fn next_chunk(body: &mut Incoming) -> Result<Option<Bytes>, BoxError> {
    let frame = poll_fn(|cx| Pin::new(&mut *body).poll_frame(cx));
    match timeout(MAX_SILENCE, frame).await.map_err(|_| TIMED_OUT)? {
        // What is no data is trailers, which come last.
        Some(Ok(frame)) => Ok(frame.into_data().ok()),
        Some(Err(error)) => Err(root_cause(&error).into()),
        None => Ok(None),
    }
}

/// The addresses of a host that the operator gave.
async fn addresses_of(url: &Url, kind: NameKind) -> Result<Vec<IpAddr>, Refusal> {
    if let Ok(address) = host::of(url).parse() {
        return Ok(vec![address]);
    }
    let found = look_up(url.host_str().unwrap_or_default(), kind).await?;
    Ok(found.addresses.to_vec())
}

fn refused(cause: Refusal) -> String {
    format!("it redirects to a URL that may not be dialled: {cause}")
}
