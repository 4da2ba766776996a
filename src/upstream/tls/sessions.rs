//! The TLS sessions that are kept for origins, within the budget of memory.

use std::fmt;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use lru::LruCache;
use parking_lot::Mutex;
use rustls::NamedGroup;
use rustls::client::{ClientSessionStore, Tls12ClientSessionValue, Tls13ClientSessionValue};
use rustls::pki_types::ServerName;

use crate::memory::{Charge, Memory, Use};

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

/// The host and the port that a session is for.
pub(crate) type SessionKey = (ServerName<'static>, u16);

/// The sessions that later connections resume, which saves verifying a certificate. The least recently
/// used origin is dropped first.
///
/// rustls's own store bounds only the number of sessions. Each holds a certificate chain and a
/// ticket, whose sizes are the origin's choice, so this one charges their bytes too. rustls does not
/// tell those sizes, so a session is charged what its connection had received when it was issued.
pub(super) struct SessionCache {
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
pub(super) struct ConnectionSessions {
    cache: Arc<SessionCache>,
    port: u16,
    may_resume: bool,
    /// The bytes that the connection has received so far.
    pub(super) received: Arc<AtomicUsize>,
    /// The charge of the session that it has offered to resume, whose chain a new one inherits.
    inherited: AtomicUsize,
}

impl SessionCache {
    pub(super) fn new(memory: &Memory) -> Arc<Self> {
        let cache = Arc::new(Self {
            origins: LruCache::sparse(MAX_ORIGINS).into(),
            memory: memory.clone(),
        });
        let weak = Arc::downgrade(&cache);
        let drop_oldest = move || weak.upgrade()?.origins.lock().pop_lru();
        memory.reclaim_with(Use::Sessions, move || drop_oldest().is_some());
        cache
    }

    pub(super) fn forget(&self, server: &SessionKey) {
        self.origins.lock().pop(server);
    }
}

impl ConnectionSessions {
    pub(super) fn new(cache: &Arc<SessionCache>, port: u16, may_resume: bool) -> Self {
        Self {
            cache: Arc::clone(cache),
            port,
            may_resume,
            received: Arc::default(),
            inherited: 0.into(),
        }
    }

    pub(super) fn has_offered(&self) -> bool {
        self.inherited.load(Relaxed) > 0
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
