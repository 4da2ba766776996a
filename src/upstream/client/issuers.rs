//! A request that is sent again after each certificate that its origin's chain lacks has been fetched.

use std::future::poll_fn;
use std::time::Duration;

use http::header::{LOCATION, USER_AGENT, VIA};
use http::{HeaderMap, Response, StatusCode};
use tokio::time::timeout;
use tracing::{debug, trace};

use super::body::OriginBody;
use super::exchange::OriginClient;
use crate::admission::Admitted;
use crate::headers::list;
use crate::refusal::Refusal;
use crate::target::Target;
use crate::upstream::race;
use crate::upstream::site::FetchSite;
use crate::upstream::tls::{self, ConnectError, MAX_FETCHED_ISSUERS, MissingIssuer};

/// The limit on the file of an issuer's certificate.
const MAX_ISSUER_SIZE: usize = 32 << 10;
/// The limit on the download of an issuer's certificate, within the request's own.
const MAX_ISSUER_TIME: Duration = Duration::from_secs(3);
const MAX_ISSUER_REDIRECTS: usize = 2;
/// How long one URL of an issuer has before the next is tried beside it.
const ISSUER_HEAD_START: Duration = Duration::from_millis(500);

impl OriginClient {
    /// Sends a request. `headers` is called for each attempt, and `site` is told where it goes.
    pub(in crate::upstream) async fn send(
        &self,
        hop: &Admitted,
        mut headers: impl FnMut() -> HeaderMap,
        timeout: Option<Duration>,
        site: &FetchSite,
    ) -> Result<Response<OriginBody>, Refusal> {
        for _ in 0..=MAX_FETCHED_ISSUERS {
            match self.exchange(hop, &mut headers, timeout, Some(site)).await {
                Ok(response) => return Ok(response),
                Err(ConnectError::Failed(cause)) => return Err(cause),
                Err(ConnectError::MissingIssuer(missing)) => {
                    Box::pin(self.fetch_issuer(hop, missing, headers())).await?
                }
            }
        }
        Err(tls::unfetched_issuer())
    }

    /// Gets a certificate that may complete an origin's chain, for the next handshake.
    async fn fetch_issuer(
        &self,
        hop: &Admitted,
        missing: MissingIssuer,
        headers: HeaderMap,
    ) -> Result<(), Refusal> {
        // Nothing of the client's request, or of the origin's site, goes to the issuer.
        let (headers, mut attempts) = (list::only(&[VIA], &headers), Vec::new());
        for url in &missing.urls {
            let download = async {
                let download = timeout(MAX_ISSUER_TIME, self.download_issuer(hop, url, &headers));
                download.await.unwrap_or(Err(Refusal::Timeout))
            };
            attempts.push(async {
                let fetched = self.connector.tls.issuers().fetch(url, download).await;
                fetched.inspect_err(|cause| {
                    debug!(%cause, "cannot fetch a certificate's issuer");
                    trace!(step = "tls", "that certificate cannot be fetched: {cause}");
                })
            });
        }
        let descriptors = &self.connector.descriptors;
        let fetched = race::first_success(attempts, ISSUER_HEAD_START, descriptors).await;
        fetched.map_err(|causes| match causes.contains(&Refusal::OutOfDescriptors) {
            true => Refusal::OutOfDescriptors,
            false => missing.cause.clone(),
        })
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
            let (site, mut headers) = (self.sites.of(hop.target().url()), headers.clone());
            headers.insert(USER_AGENT, site.user_agent_under(&self.admission.rules));
            let (parts, mut body) = match self
                .exchange(&hop, || headers.clone(), site.timeout, None)
                .await
            {
                Ok(response) => response.into_parts(),
                Err(ConnectError::Failed(cause)) => return Err(cause),
                Err(ConnectError::MissingIssuer(_)) => return Err(tls::unfetched_issuer()),
            };
            match parts.headers.get(LOCATION) {
                Some(next) if parts.status.is_redirection() => {
                    target = hop.target().redirected_to(next.as_bytes())?
                }
                _ if parts.status != StatusCode::OK => {
                    return Err(Refusal::origin_status(parts.status));
                }
                _ => return read_issuer(&mut body).await,
            }
        }
        Err(Refusal::TooManyRedirects)
    }
}

async fn read_issuer(body: &mut OriginBody) -> Result<Vec<u8>, Refusal> {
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
