//! TLS toward origins and egress proxies: whom to trust, and which sessions to resume.

pub(crate) mod certificate;
pub(crate) mod records;
mod verifier;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{env, fmt};

use lru::LruCache;
use parking_lot::Mutex;
use rustls::client::{
    ClientSessionStore, Resumption, Tls12ClientSessionValue, Tls13ClientSessionValue,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, HandshakeKind, NamedGroup, RootCertStore};
use rustls_native_certs::{ErrorKind, load_certs_from_paths, load_native_certs};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tracing::{trace, warn};
use url::Host;

use super::failure::{ConnectError, of_handshake};
use crate::memory::{Charge, Memory, Use};
use crate::net;
use crate::refusal::{Refusal, TlsFailure};
use crate::util::BoxError;
use records::{LeanTlsStream, RecordStream};
pub(super) use verifier::MAX_FETCHED_ISSUERS;
use verifier::Verifier;

/// The limit on origins whose sessions are kept.
const MAX_ORIGINS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(4095);
/// The bytes that an origin's entry takes beside its sessions.
const ENTRY_COST: usize = 256;
/// The limit on what one session is charged. A larger one is not kept.
const MAX_SESSION_BYTES: usize = 64 << 10;
/// Up to so many origins, each may have two TLS 1.3 tickets at first, and beyond that one.
const MAX_ORIGINS_WITH_TWO_TICKETS: usize = 1024;
/// The limit on an origin's tickets. A ticket is used once, so an origin may have one more each time
/// that it has run out.
const MAX_TICKETS: usize = 32;

/// The client's side of TLS.
pub(super) struct TlsClient {
    config: ClientConfig,
    pub(super) verifier: Arc<Verifier>,
    sessions: Arc<SessionCache>,
}

/// A stream under TLS, and whether its session was resumed.
type Secured<S> = (Box<LeanTlsStream<RecordStream<S>>>, bool);

/// The host and the port that a session is for.
pub(crate) type SessionKey = (ServerName<'static>, u16);

/// The sessions that later connections resume, which saves verifying a certificate. The least recently
/// used origin is dropped first.
///
/// rustls's own store bounds only the number of sessions. Each holds a certificate chain and a
/// ticket, whose sizes are the origin's choice, so this one charges their bytes too. rustls does not
/// tell those sizes, so a session is charged what its connection had received when it was issued.
struct SessionCache {
    origins: Mutex<LruCache<SessionKey, OriginSessions>>,
    memory: Memory,
}

/// The sessions of one origin, each with its charge.
struct OriginSessions {
    key_exchange: Option<NamedGroup>,
    tls12: Option<Box<(Tls12ClientSessionValue, Charge)>>,
    tickets: Vec<(Tls13ClientSessionValue, Charge)>,
    times_run_out: usize,
    _charge: Charge,
}

/// The view of the [`SessionCache`] that one connection has.
struct ConnectionSessions {
    cache: Arc<SessionCache>,
    port: u16,
    may_resume: bool,
    /// The bytes that the connection has received so far.
    received: Arc<AtomicUsize>,
    /// The charge of the session that it has offered to resume, whose chain a new one inherits.
    inherited: AtomicUsize,
}

impl TlsClient {
    pub(super) fn new(
        roots: Vec<CertificateDer<'static>>,
        memory: &Memory,
    ) -> Result<Self, rustls::Error> {
        let provider = net::tls_provider();
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Arc::new(Verifier::new(roots, algorithms));
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::clone(&verifier) as _)
            .with_no_client_auth();
        // On a shared HTTP/2 connection, one stalled client could stall the others.
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        // Early data can be replayed.
        config.enable_early_data = false;
        Ok(Self {
            config,
            verifier,
            sessions: SessionCache::new(memory),
        })
    }

    /// Begins a handshake, and tells whether it offers a session. It ends with the stream, and with
    /// whether the session was resumed.
    pub(super) fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        (name, port): &SessionKey,
        stream: S,
        may_resume: bool,
    ) -> (bool, impl Future<Output = Result<Secured<S>, ConnectError>>) {
        let sessions = Arc::new(ConnectionSessions::new(&self.sessions, *port, may_resume));
        let stream = RecordStream::new(stream, Arc::clone(&sessions.received));
        let mut config = self.config.clone();
        config.resumption = Resumption::store(Arc::clone(&sessions) as _);
        let connector = TlsConnector::from(Arc::new(config));
        let handshake = Box::pin(connector.connect(name.clone(), stream));
        let secured = async {
            let stream = handshake.await.map_err(|error| of_handshake(&error))?;
            let (_, tls) = stream.get_ref();
            trace!(
                step = "tls",
                "{}; the certificate is valid",
                parameters(tls).unwrap_or_default()
            );
            let is_resumed = tls.handshake_kind() == Some(HandshakeKind::Resumed);
            Ok((Box::new(LeanTlsStream(stream)), is_resumed))
        };
        let is_offered = sessions.inherited.load(Relaxed) > 0;
        (is_offered, secured)
    }

    /// Forgets the sessions of a server that has failed to resume one.
    pub(super) fn forget(&self, server: &SessionKey) {
        self.sessions.origins.lock().pop(server);
    }
}

/// The version and the cipher suite, as in `TLS 1.3, TLS13_AES_256_GCM_SHA384`.
fn parameters(tls: &ClientConnection) -> Option<String> {
    let version = tls.protocol_version()?.as_str()?;
    let suite = tls.negotiated_cipher_suite()?.suite().as_str()?;
    let version = version.replace('v', " ").replace('_', ".");
    Some(format!("{version}, {suite}"))
}

/// A host as rustls takes it.
pub(super) fn server_name(host: &Host) -> Result<ServerName<'static>, Refusal> {
    match host {
        Host::Ipv4(address) => Ok((*address).into()),
        Host::Ipv6(address) => Ok((*address).into()),
        Host::Domain(name) => {
            let cause = "a label of the host's name starts or ends with a hyphen";
            ServerName::try_from(name.clone()).or(Err(Refusal::Tls(TlsFailure::Unsupported(cause))))
        }
    }
}

/// The certificate authorities that `SSL_CERT_FILE` and `SSL_CERT_DIR` name, or else the system's.
pub(super) fn load_roots() -> Result<Vec<CertificateDer<'static>>, BoxError> {
    let file = env::var_os("SSL_CERT_FILE").map(PathBuf::from);
    let folders = env::var_os("SSL_CERT_DIR").unwrap_or_default();
    let is_empty = |path: &PathBuf| path.as_os_str().is_empty();
    // An empty variable counts as unset, but the crate would take it for the name of the only file.
    let found = if file.as_ref().is_some_and(is_empty) && folders.is_empty() {
        let system = openssl_probe::probe();
        load_certs_from_paths(
            system.cert_file.as_deref(),
            system.cert_dir.first().map(PathBuf::as_path),
        )
    } else {
        load_native_certs()
    };
    let error_at = |named: &Path| {
        let mut errors = found.errors.iter();
        errors.find(|error| matches!(&error.kind, ErrorKind::Io { path, .. } if path == named))
    };
    if let Some(file) = file.filter(|file| !is_empty(file)) {
        let bad_file = format!("cannot use SSL_CERT_FILE={}", file.display());
        if let Some(error) = error_at(&file) {
            return Err(format!("{bad_file}: {error}").into());
        }
        // The crate passes over a file that holds something else. A pipe cannot be read again.
        if file.is_file() && !CertificateDer::pem_file_iter(&file)?.any(|root| root.is_ok()) {
            return Err(format!("{bad_file}: it holds no PEM certificate").into());
        }
    }
    for folder in env::split_paths(&folders).filter(|folder| !is_empty(folder)) {
        if let Some(error) = error_at(&folder) {
            let message = format!("cannot use SSL_CERT_DIR={}: {error}", folder.display());
            if found.certs.is_empty() {
                return Err(message.into());
            }
            // One list of folders often serves several systems, each of which has only some.
            warn!("{message}");
        }
    }
    let is_usable = |root: &CertificateDer| RootCertStore::empty().add(root.clone()).is_ok();
    if !found.certs.iter().any(is_usable) {
        return Err("there are no CA certificates to verify https origins with; install ca-certificates, or set SSL_CERT_FILE".into());
    }
    Ok(found.certs)
}

impl SessionCache {
    fn new(memory: &Memory) -> Arc<Self> {
        let cache = Arc::new(Self {
            origins: LruCache::sparse(MAX_ORIGINS).into(),
            memory: memory.clone(),
        });
        let weak = Arc::downgrade(&cache);
        let drop_oldest = move || weak.upgrade()?.origins.lock().pop_lru();
        memory.reclaim_with(Use::Sessions, move || drop_oldest().is_some());
        cache
    }
}

impl ConnectionSessions {
    fn new(cache: &Arc<SessionCache>, port: u16, may_resume: bool) -> Self {
        Self {
            cache: Arc::clone(cache),
            port,
            may_resume,
            received: Arc::default(),
            inherited: 0.into(),
        }
    }

    /// Changes an origin's sessions, if it has any. A failed handshake thus takes no entry.
    fn if_known<T>(
        &self,
        name: &ServerName<'_>,
        change: impl FnOnce(&mut OriginSessions) -> Option<T>,
    ) -> Option<T> {
        let key = (name.to_owned(), self.port);
        change(self.cache.origins.lock().get_mut(&key)?)
    }

    fn insert(&self, name: ServerName<'static>, add: impl FnOnce(&mut OriginSessions, Charge)) {
        let received = self.received.load(Relaxed);
        let bytes = received.max(self.inherited.load(Relaxed));
        if bytes > MAX_SESSION_BYTES {
            return;
        }
        let SessionCache { origins, memory } = &*self.cache;
        let mut origins = origins.lock();
        let sessions = origins.get_or_insert_mut((name, self.port), || OriginSessions {
            key_exchange: None,
            tls12: None,
            tickets: Vec::new(),
            times_run_out: 0,
            _charge: memory.charge(Use::Sessions, ENTRY_COST),
        });
        add(sessions, memory.charge(Use::Sessions, bytes));
    }

    fn offer<T>(
        &self,
        name: &ServerName<'_>,
        take: impl FnOnce(&mut OriginSessions) -> Option<(T, usize)>,
    ) -> Option<T> {
        if !self.may_resume {
            return None;
        }
        let (session, bytes) = self.if_known(name, take)?;
        self.inherited.store(bytes, Relaxed);
        Some(session)
    }
}

impl ClientSessionStore for ConnectionSessions {
    fn set_kx_hint(&self, name: ServerName<'static>, group: NamedGroup) {
        self.insert(name, |sessions, _| sessions.key_exchange = Some(group));
    }

    fn kx_hint(&self, name: &ServerName<'_>) -> Option<NamedGroup> {
        self.if_known(name, |sessions| sessions.key_exchange)
    }

    fn set_tls12_session(&self, name: ServerName<'static>, session: Tls12ClientSessionValue) {
        self.insert(name, |sessions, charge| {
            sessions.tls12 = Some((session, charge).into());
        });
    }

    fn tls12_session(&self, name: &ServerName<'_>) -> Option<Tls12ClientSessionValue> {
        self.offer(name, |sessions| {
            let (session, charge) = sessions.tls12.as_deref()?;
            Some((session.clone(), charge.bytes()))
        })
    }

    fn remove_tls12_session(&self, name: &ServerName<'static>) {
        self.if_known(name, |sessions| sessions.tls12.take());
    }

    fn insert_tls13_ticket(&self, name: ServerName<'static>, ticket: Tls13ClientSessionValue) {
        let are_few = self.cache.origins.lock().len() < MAX_ORIGINS_WITH_TWO_TICKETS;
        let at_first = if are_few { 2 } else { 1 };
        self.insert(name, |sessions, charge| {
            if sessions.tickets.len() >= (at_first + sessions.times_run_out).min(MAX_TICKETS) {
                sessions.tickets.remove(0);
            }
            sessions.tickets.reserve_exact(1);
            sessions.tickets.push((ticket, charge));
        });
    }

    fn take_tls13_ticket(&self, name: &ServerName<'static>) -> Option<Tls13ClientSessionValue> {
        self.offer(name, |sessions| {
            if sessions.tickets.is_empty() {
                sessions.times_run_out += 1;
            }
            let (ticket, charge) = sessions.tickets.pop()?;
            Some((ticket, charge.bytes()))
        })
    }
}

impl fmt::Debug for ConnectionSessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ConnectionSessions(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_rustls_refuses_gets_a_cause_that_says_why() {
        let name = |host| server_name(&Host::parse(host).unwrap());
        assert!(name("a_b.test").is_ok() && name("[2001:db8::1]").is_ok());
        assert!(name("a-.test").unwrap_err().to_string().contains("hyphen"));
    }

    #[test]
    fn sessions_are_bounded_in_number_and_size_and_kept_apart_by_port() {
        let memory = Memory::default();
        let cache = SessionCache::new(&memory);
        let at = |port, received: usize| ConnectionSessions {
            received: Arc::new(received.into()),
            ..ConnectionSessions::new(&cache, port, true)
        };
        let name = |number: usize| ServerName::try_from(format!("n{number}.test")).unwrap();
        let is_kept = |number, port| at(port, 0).kx_hint(&name(number)).is_some();
        for number in 0..=MAX_ORIGINS.get() {
            at(443, 4000).set_kx_hint(name(number), NamedGroup::X25519);
            assert!(is_kept(0, 443));
        }
        assert!(!is_kept(1, 443) && is_kept(2, 443) && !is_kept(2, 8443));

        at(443, MAX_SESSION_BYTES + 1).set_kx_hint(name(1), NamedGroup::X25519);
        assert!(!is_kept(1, 443));

        assert_eq!(memory.used(Use::Sessions), MAX_ORIGINS.get() * ENTRY_COST);
        cache.origins.lock().clear();
        assert_eq!(memory.used(Use::Sessions), 0);
    }
}
