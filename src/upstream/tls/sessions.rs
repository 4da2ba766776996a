//! The TLS sessions that later connections resume, which saves verifying a certificate.
//!
//! rustls's own store bounds only the number of sessions. Each holds a certificate chain and a
//! ticket, whose sizes are the origin's choice, so this one charges their bytes too. rustls does not
//! tell those sizes, so a session is charged what its connection had received when it was issued.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use lru::LruCache;
use parking_lot::Mutex;
use rustls::NamedGroup;
use rustls::client::{ClientSessionStore, Tls12ClientSessionValue, Tls13ClientSessionValue};
use rustls::pki_types::ServerName;

use crate::memory::{Charge, Memory, Use};

/// The limit on origins that have been dialled once. Most never come back, and must not push out
/// those that do.
const MAX_NEW_ORIGINS: usize = 4096;
/// The limit on origins that have been dialled again.
const MAX_RETURNING_ORIGINS: usize = 8192;
/// The bytes that an origin's entry takes beside its sessions.
const ENTRY_COST: usize = 256;
/// The limit on what one session is charged. A larger one is not kept.
const MAX_SESSION_BYTES: usize = 64 << 10;
/// Up to so many new origins, each may have two TLS 1.3 tickets at first, and beyond that one.
const MAX_NEW_WITH_TWO_TICKETS: usize = 1024;
/// The limit on an origin's tickets. A ticket is used once, so an origin may have one more each time
/// that it has run out.
const MAX_TICKETS: usize = 32;

/// The host and the port that a session is for.
pub(crate) type SessionKey = (ServerName<'static>, u16);

/// The sessions of all origins, with the least recently used origin dropped first.
pub(super) struct SessionCache {
    new: LruCache<SessionKey, OriginSessions>,
    returning: LruCache<SessionKey, OriginSessions>,
    charge: Charge,
}

/// The sessions of one origin, each with its charge.
#[derive(Default)]
struct OriginSessions {
    key_exchange: Option<NamedGroup>,
    tls12: Option<Box<(Tls12ClientSessionValue, usize)>>,
    tickets: Vec<(Tls13ClientSessionValue, usize)>,
    times_run_out: usize,
}

/// The view of the [`SessionCache`] that one connection has.
pub(super) struct ConnectionSessions {
    cache: Arc<Mutex<SessionCache>>,
    port: u16,
    may_resume: bool,
    /// The bytes that the connection has received so far.
    pub(super) received: Arc<AtomicUsize>,
    /// The charge of the session that it has offered to resume, whose chain a new one inherits.
    inherited: AtomicUsize,
}

impl SessionCache {
    pub(super) fn new(memory: &Memory) -> Arc<Mutex<Self>> {
        let cache = Arc::new(Mutex::new(Self {
            new: LruCache::unbounded(),
            returning: LruCache::unbounded(),
            charge: memory.charge(Use::Sessions, 0),
        }));
        let weak = Arc::downgrade(&cache);
        memory.reclaim_with(Use::Sessions, move || {
            weak.upgrade().is_some_and(|it| it.lock().drop_oldest())
        });
        cache
    }

    pub(super) fn remove(&mut self, key: &SessionKey) {
        let sessions = self.new.pop(key).or_else(|| self.returning.pop(key));
        self.release(sessions);
    }

    fn drop_oldest(&mut self) -> bool {
        let oldest = self.new.pop_lru().or_else(|| self.returning.pop_lru());
        self.release(oldest.map(|(_, sessions)| sessions))
    }

    /// Gives back the charge of what has been taken out. False if that is nothing.
    fn release(&mut self, sessions: Option<OriginSessions>) -> bool {
        let freed = sessions.map_or(0, |sessions| sessions.charge());
        self.charge.resize(self.charge.bytes() - freed);
        freed > 0
    }

    fn contains(&self, key: &SessionKey) -> bool {
        self.new.contains(key) || self.returning.contains(key)
    }

    fn note_return(&mut self, key: &SessionKey) {
        if let Some((key, sessions)) = self.new.pop_entry(key) {
            self.returning.put(key, sessions);
        }
    }

    fn update<T>(&mut self, key: SessionKey, change: impl FnOnce(&mut OriginSessions) -> T) -> T {
        let is_known = self.contains(&key);
        let sessions = match self.returning.get_mut(&key) {
            Some(sessions) => sessions,
            None => self.new.get_or_insert_mut(key, OriginSessions::default),
        };
        let before = if is_known { sessions.charge() } else { 0 };
        let outcome = change(sessions);
        (self.charge).resize(self.charge.bytes() + sessions.charge() - before);
        if self.new.len() > MAX_NEW_ORIGINS {
            self.drop_oldest();
        }
        while self.returning.len() > MAX_RETURNING_ORIGINS {
            let oldest = self.returning.pop_lru();
            self.release(oldest.map(|(_, sessions)| sessions));
        }
        outcome
    }
}

impl OriginSessions {
    fn charge(&self) -> usize {
        let tickets = self.tickets.iter().map(|ticket| ticket.1);
        let tls12 = self.tls12.as_ref().map(|session| session.1);
        ENTRY_COST + tickets.chain(tls12).sum::<usize>()
    }
}

impl ConnectionSessions {
    pub(super) fn new(cache: &Arc<Mutex<SessionCache>>, port: u16, may_resume: bool) -> Self {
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
        let (key, mut cache) = ((name.to_owned(), self.port), self.cache.lock());
        cache.contains(&key).then(|| cache.update(key, change))?
    }

    fn insert(&self, name: ServerName<'static>, add: impl FnOnce(&mut OriginSessions, usize)) {
        let charge = self
            .received
            .load(Relaxed)
            .max(self.inherited.load(Relaxed));
        if charge <= MAX_SESSION_BYTES {
            self.cache
                .lock()
                .update((name, self.port), |sessions| add(sessions, charge));
        }
    }

    fn offer<T>(
        &self,
        name: &ServerName<'_>,
        take: impl FnOnce(&mut OriginSessions) -> Option<(T, usize)>,
    ) -> Option<T> {
        self.cache.lock().note_return(&(name.to_owned(), self.port));
        let (session, charge) = self.may_resume.then(|| self.if_known(name, take))??;
        self.inherited.store(charge, Relaxed);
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
            sessions.tls12 = Some((session, charge).into())
        });
    }

    fn tls12_session(&self, name: &ServerName<'_>) -> Option<Tls12ClientSessionValue> {
        self.offer(name, |sessions| sessions.tls12.as_deref().cloned())
    }

    fn remove_tls12_session(&self, name: &ServerName<'static>) {
        self.if_known(name, |sessions| sessions.tls12.take());
    }

    fn insert_tls13_ticket(&self, name: ServerName<'static>, ticket: Tls13ClientSessionValue) {
        let at_first = 1 + usize::from(self.cache.lock().new.len() < MAX_NEW_WITH_TWO_TICKETS);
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
            sessions.times_run_out += usize::from(sessions.tickets.is_empty());
            sessions.tickets.pop()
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
    fn origins_that_came_back_outlast_any_number_that_did_not() {
        let memory = Memory::default();
        let cache = SessionCache::new(&memory);
        let at = |port, received: usize| ConnectionSessions {
            received: Arc::new(received.into()),
            ..ConnectionSessions::new(&cache, port, true)
        };
        let name = |number: usize| ServerName::try_from(format!("n{number}.test")).unwrap();
        let dial = |number| {
            at(443, 0).take_tls13_ticket(&name(number));
            at(443, 4000).set_kx_hint(name(number), NamedGroup::X25519);
        };
        let is_kept = |number, port| at(port, 0).kx_hint(&name(number)).is_some();
        (0..=MAX_RETURNING_ORIGINS)
            .flat_map(|it| [it; 2])
            .for_each(dial);
        (10_000..30_000).for_each(dial);
        assert!(!is_kept(0, 443) && is_kept(1, 443) && !is_kept(1, 8443));
        let oldest = 30_000 - MAX_NEW_ORIGINS;
        assert!(is_kept(oldest, 443) && !is_kept(oldest - 1, 443));

        at(443, MAX_SESSION_BYTES + 1).set_kx_hint(name(0), NamedGroup::X25519);
        assert!(!is_kept(0, 443));

        let origins = MAX_NEW_ORIGINS + MAX_RETURNING_ORIGINS;
        assert_eq!(memory.used(Use::Sessions), origins * ENTRY_COST);
        while cache.lock().drop_oldest() {}
        assert_eq!(memory.used(Use::Sessions), 0);
    }
}
