//! The intermediate certificates that origins have left out, and that were fetched for them.

use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;

use super::certificate;
use crate::memory::Memory;
use crate::refusal::Refusal;
use crate::upstream::memo::Memo;

/// The limit on issuers' URLs that are remembered.
const MAX_URLS: usize = 512;
/// The limit on certificates that are taken from one URL.
const MAX_CERTIFICATES: usize = 4;
/// How long an issuer's certificate is kept.
const LIFETIME: Duration = Duration::from_secs(3600);
/// How long a URL that gave no certificate is not asked again.
const FAILURE_LIFETIME: Duration = Duration::from_secs(10);

/// What one URL gave.
type Fetched = Result<Arc<[CertificateDer<'static>]>, Refusal>;

/// Certificates by the URL that they were fetched from. None of them is trusted: each only serves
/// to complete a chain that names its URL, and that must still end in a root.
pub(crate) struct Issuers(Memo<Fetched>);

impl Issuers {
    /// They do not give way, since a handshake needs those that were fetched for it. So they are
    /// charged to no budget, and the meter finds them.
    pub(super) fn new() -> Self {
        Self(Memo::new(MAX_URLS, &Memory::default()))
    }

    pub(super) fn get(&self, url: &str) -> Option<Fetched> {
        self.0.get(url)
    }

    /// Makes sure that `url` has been fetched. Concurrent callers share one `download`.
    pub(crate) async fn fetch(
        &self,
        url: &str,
        download: impl Future<Output = Result<Vec<u8>, Refusal>>,
    ) -> Result<(), Refusal> {
        let fetched = self.0.get_or(url, async {
            match download.await.map(|file| certificate::parse_file(&file)) {
                Ok(found) if found.is_empty() => (
                    Err(Refusal::Protocol("it holds no certificate".into())),
                    FAILURE_LIFETIME,
                ),
                Ok(found) => (
                    Ok(found.into_iter().take(MAX_CERTIFICATES).collect()),
                    LIFETIME,
                ),
                Err(Refusal::OutOfDescriptors) => (Err(Refusal::OutOfDescriptors), Duration::ZERO),
                Err(cause) => (Err(cause), FAILURE_LIFETIME),
            }
        });
        fetched.await.map(drop)
    }
}
