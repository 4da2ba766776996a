//! One look-up: each name that the search domains make of one, asked of the name servers with a query for
//! each family.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::config::DnsConfig;
use super::message::Answer;
use super::server::Attempt;
use super::{NameKind, Resolved};
use crate::net::{DescriptorBudget, guard, is_out_of_descriptors, routing};
use crate::refusal::Refusal;
use crate::upstream::race;

/// The shortest time that a result is kept. It is also how long a failure is.
pub(super) const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_hours(1);
/// The limit on how long it is remembered that a name has no address, or none in one family.
const MAX_NEGATIVE_TTL: Duration = Duration::from_secs(5);
const TEMPORARY_FAILURE: &str = "Temporary failure in name resolution";

/// How soon a query that has no response is sent again, to the next server. resolv.conf's usual 5 s
/// are longer than a request waits, so one lost datagram would cost an image.
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// The same for the operator's names, which may have to wait for it under each search domain.
const CONFIGURED_RETRY_DELAY: Duration = Duration::from_millis(500);
/// How long one family is waited for once the other has addresses that this machine has a route to.
/// Some servers never respond for IPv6.
const MAX_WAIT_FOR_OTHER_FAMILY: Duration = Duration::from_millis(500);

/// A name outside every network, which IANA holds.
const PROBE_NAME: &str = "example.com";
/// How long a probe waits. Its query is sent twice in that time.
const PROBE_TIMEOUT: Duration = Duration::from_millis(1500);
/// The least time between two probes. It is also how long a name that got no response is remembered.
const PROBE_INTERVAL: Duration = Duration::from_secs(10);
/// The wait for each query of a proxied name. Where names outside get no response, it is all.
const MIN_WAIT: Duration = Duration::from_millis(100);
/// The wait elsewhere, for all queries of one look-up.
const MAX_WAIT: Duration = Duration::from_secs(2);
/// A probe that fails sooner has met no silence, since resolv.conf allows no shorter timeout.
const MIN_SILENCE: Duration = Duration::from_secs(1);

/// The means of one look-up.
#[derive(Clone, Copy)]
pub(super) struct Lookup<'a> {
    config: &'a DnsConfig,
    kind: NameKind,
    /// The index of the server that is asked first.
    pub(super) first_server: usize,
    /// Whether both families are waited for, even if one will do.
    pub(super) needs_both: bool,
    descriptors: &'a Arc<DescriptorBudget>,
    silence: &'a Silence,
    began: Instant,
}

/// Whether the name servers are silent about names outside, by the latest probe. That decides how long a
/// name that an egress proxy will resolve is waited for.
///
/// In a closed network, the name servers respond at once for names inside, and may never for the
/// rest. Whether that is so is learnt from a name that no poster controls. Otherwise a few silent
/// names of theirs would end the wait for all others.
#[derive(Default)]
pub(super) struct Silence {
    is_silent: watch::Sender<bool>,
    probed_at: Mutex<Option<Instant>>,
}

/// Why no server said anything of use.
enum QueryError {
    OutOfDescriptors,
    /// Silence, a refusal, or a failure of the server.
    NoReply,
}

/// How the queries for a name have ended.
type Outcome = Result<Answer, QueryError>;

impl<'a> Lookup<'a> {
    pub(super) fn new(
        config: &'a DnsConfig,
        kind: NameKind,
        descriptors: &'a Arc<DescriptorBudget>,
        silence: &'a Silence,
    ) -> Self {
        Self {
            config,
            kind,
            first_server: 0,
            needs_both: false,
            descriptors,
            silence,
            began: Instant::now(),
        }
    }

    /// Asks for each name that `name` may stand for, until one has addresses. Gives the result's lifetime.
    pub(super) async fn search(self, name: &str) -> (Result<Resolved, Refusal>, Duration) {
        let mut exists = false;
        let mut has_failed = false;
        let mut negative_ttl = MAX_NEGATIVE_TTL;
        for domain in self.search_order(name) {
            let full_name = domain.map(|domain| format!("{name}.{domain}"));
            let may_be_a_namesake = full_name.is_none() && name.matches('.').count() == 1;
            if has_failed && may_be_a_namesake && self.kind == NameKind::Confidential {
                let advice = "if the name is complete, end it in a dot";
                let cause = format!("{TEMPORARY_FAILURE} under a search domain; {advice}");
                return (Err(failure(&cause)), MIN_TTL);
            }
            let asked = full_name.as_deref().unwrap_or(name.trim_end_matches('.'));
            match self.ask(asked).await {
                Err(QueryError::OutOfDescriptors) => {
                    return (Err(Refusal::OutOfDescriptors), Duration::ZERO);
                }
                Err(QueryError::NoReply) => has_failed = true,
                Ok(answer) if answer.addresses.is_empty() => {
                    exists |= answer.name_exists;
                    negative_ttl = negative_ttl.min(answer.ttl.unwrap_or(MAX_NEGATIVE_TTL));
                }
                Ok(answer) => {
                    let (mut resolved, ttl) = self.accept(answer, has_failed);
                    resolved.full_name = full_name.map(Arc::from);
                    return (Ok(resolved), ttl);
                }
            }
        }
        let (cause, ttl) = if has_failed && self.kind == NameKind::Proxied {
            (TEMPORARY_FAILURE, PROBE_INTERVAL)
        } else if has_failed {
            (TEMPORARY_FAILURE, MIN_TTL)
        } else if exists {
            ("No address associated with hostname", negative_ttl)
        } else {
            ("Name or service not known", negative_ttl)
        };
        (Err(failure(cause)), ttl.max(MIN_TTL))
    }

    /// Finds out whether names outside get a response.
    pub(super) async fn probe(self) {
        let outcome = timeout(PROBE_TIMEOUT, self.search(PROBE_NAME)).await;
        let is_found = matches!(outcome, Ok((Ok(_), _)));
        let is_slow = self.began.elapsed() >= MIN_SILENCE;
        self.silence.set(is_slow && !is_found);
    }

    /// The domains to try a name under, in order. `None` stands for the name as it is.
    fn search_order(self, name: &str) -> Vec<Option<&'a String>> {
        let domains = match &self.config.conf.search {
            _ if name.ends_with('.') => &[],
            Some(domains) => &domains[..],
            None if self.kind.is_strangers() => &[],
            None => self.config.own_domain.as_slice(),
        };
        let mut order: Vec<_> = domains.iter().map(Some).collect();
        if self.kind.is_strangers() || name.matches('.').count() >= self.config.conf.ndots {
            order.insert(0, None);
        } else {
            order.push(None);
        }
        order
    }

    /// The addresses in an answer, and how long they are kept.
    fn accept(self, mut answer: Answer, is_after_failure: bool) -> (Resolved, Duration) {
        let is_proxied = self.kind == NameKind::Proxied;
        if is_proxied {
            // Only the first few are kept, and the proxy may pick any.
            answer.addresses.sort_by_key(|&ip| guard::is_public(ip));
        }
        // After a failure, an earlier name may turn out to be the right one. A proxied name would
        // only be waited for again.
        let is_in_doubt = (is_after_failure || answer.is_partial) && !is_proxied;
        let max_ttl = if is_in_doubt {
            MAX_NEGATIVE_TTL
        } else {
            MAX_TTL
        };
        let ttl = answer.ttl.unwrap_or(MIN_TTL).clamp(MIN_TTL, max_ttl);
        let mut resolved = Resolved::new(&answer.addresses, ttl);
        resolved.is_partial = answer.is_partial;
        (resolved, ttl)
    }

    async fn ask(self, name: &str) -> Outcome {
        // What is no name does not exist.
        let Ok(name) = Name::from_labels(name.split('.').map(str::as_bytes)) else {
            return Ok(Answer::default());
        };
        if self.config.conf.ipv4_only {
            return self.ask_for(&name, RecordType::A).await;
        }
        match self.ask_for_both(&name).await {
            (Ok(ipv4), Ok(ipv6)) => Ok(merge(ipv4, ipv6)),
            // Some servers deny a name for IPv6 alone, so only IPv4 can tell that it is missing.
            (Ok(answer), Err(_)) if !answer.name_exists => Ok(answer),
            (Ok(mut answer), Err(_)) | (Err(_), Ok(mut answer)) if self.has_route(&answer) => {
                answer.is_partial = true;
                Ok(answer)
            }
            (Err(error), _) | (_, Err(error)) => Err(error),
        }
    }

    /// The outcomes for IPv4 and for IPv6. They are asked for in turn if no second socket is free.
    async fn ask_for_both(self, name: &Name) -> (Outcome, Outcome) {
        let mut ipv4 = pin!(self.ask_for(name, RecordType::A));
        let mut ipv6 = pin!(self.ask_for(name, RecordType::AAAA));
        let second_socket = self.descriptors.try_extra();
        let is_parallel = second_socket.is_some() && !self.config.conf.single_request;
        let (first, is_ipv4, mut other) = tokio::select! {
            biased;
            outcome = &mut ipv4 => (outcome, true, ipv6),
            outcome = &mut ipv6, if is_parallel => (outcome, false, ipv4),
        };
        drop(second_socket);
        let second = match timeout(MAX_WAIT_FOR_OTHER_FAMILY, &mut other).await {
            Ok(outcome) => outcome,
            Err(_) if self.will_do(&first, is_ipv4) => Err(QueryError::NoReply),
            Err(_) => other.await,
        };
        if is_ipv4 {
            (first, second)
        } else {
            (second, first)
        }
    }

    /// Whether one family's outcome spares the wait for the other's.
    fn will_do(self, outcome: &Outcome, is_ipv4: bool) -> bool {
        match outcome {
            Ok(answer) if answer.name_exists => {
                !self.needs_both && self.kind != NameKind::Proxied && self.has_route(answer)
            }
            // The operator's names are mostly missing under the first search domains.
            Ok(_) => is_ipv4 && !self.kind.is_strangers(),
            Err(_) => false,
        }
    }

    /// Goes round the servers `attempts` times. An attempt that fails starts the next at once, and
    /// one that is silent goes on beside it.
    async fn ask_for(self, name: &Name, kind: RecordType) -> Outcome {
        let DnsConfig { conf, servers, .. } = self.config;
        let count = servers.len();
        let limit = conf.timeout * conf.attempts;
        let delay = if self.kind.is_strangers() {
            RETRY_DELAY
        } else {
            CONFIGURED_RETRY_DELAY
        };
        let resend_interval = (delay * count as u32 * conf.attempts).min(limit / 2);
        let mut attempts = Vec::new();
        for number in 0..conf.attempts {
            let attempt = Attempt {
                name,
                kind,
                number,
                resend_interval,
                tcp_only: conf.tcp_only,
                descriptors: self.descriptors,
            };
            let first = self.first_server % count.max(1);
            for server in servers.iter().cycle().skip(first).take(count) {
                attempts.push(async move { timeout(limit, server.ask(attempt)).await? });
            }
        }
        let is_proxied = self.kind == NameKind::Proxied;
        tokio::select! {
            biased;
            outcome = race::first_success(attempts, delay, self.descriptors) => match outcome {
                Ok(answer) => Ok(answer),
                Err(errors) if errors.iter().any(is_out_of_descriptors) => {
                    Err(QueryError::OutOfDescriptors)
                }
                Err(_) => Err(QueryError::NoReply),
            },
            () = self.silence.end_of_wait(self.began), if is_proxied => Err(QueryError::NoReply),
        }
    }

    /// Whether the addresses are of use without the other family's. An egress proxy has routes that
    /// this machine may lack.
    fn has_route(self, answer: &Answer) -> bool {
        let is_routed = |&address: &IpAddr| {
            self.kind == NameKind::Proxied || routing::has_route(address, self.descriptors)
        };
        answer.addresses.iter().any(is_routed)
    }
}

impl Silence {
    /// Ends when a query of a look-up has been waited for long enough.
    async fn end_of_wait(&self, look_up_began: Instant) {
        sleep(MIN_WAIT).await;
        let mut state = self.is_silent.subscribe();
        let silence = state.wait_for(|&is_silent| is_silent);
        let _ = timeout_at(look_up_began + MAX_WAIT, silence).await;
    }

    /// True if a probe is due. The caller must then make it.
    pub(super) fn claim_probe(&self) -> bool {
        let mut probed_at = self.probed_at.lock();
        if probed_at.is_some_and(|time| time.elapsed() < PROBE_INTERVAL) {
            return false;
        }
        *probed_at = Some(Instant::now());
        true
    }

    fn set(&self, is_silent: bool) {
        self.is_silent.send_replace(is_silent);
    }
}

fn merge(ipv4: Answer, ipv6: Answer) -> Answer {
    match (&ipv4.addresses[..], &ipv6.addresses[..]) {
        ([_, ..], []) => ipv4,
        ([], [_, ..]) => ipv6,
        _ => Answer {
            addresses: [ipv4.addresses, ipv6.addresses].concat(),
            name_exists: ipv4.name_exists && ipv6.name_exists,
            ttl: ipv4.ttl.into_iter().chain(ipv6.ttl).min(),
            is_partial: false,
        },
    }
}

/// The texts are those of getaddrinfo, which operators know and search their logs for.
fn failure(cause: &str) -> Refusal {
    Refusal::Dns(format!("failed to lookup address information: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn wait(silence: &Silence) -> Duration {
        let start = Instant::now();
        silence.end_of_wait(start).await;
        start.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn the_wait_is_short_from_the_moment_that_a_probe_fails_until_one_succeeds() {
        let silence = Silence::default();
        let probe = async {
            sleep(PROBE_TIMEOUT).await;
            silence.set(true);
        };
        assert_eq!(tokio::join!(wait(&silence), probe).0, PROBE_TIMEOUT);
        assert_eq!(wait(&silence).await, MIN_WAIT);
        silence.set(false);
        assert_eq!(wait(&silence).await, MAX_WAIT);
    }

    #[tokio::test(start_paused = true)]
    async fn the_queries_of_one_look_up_share_the_long_wait() {
        let start = Instant::now();
        for _ in 0..3 {
            Silence::default().end_of_wait(start).await;
        }
        assert_eq!(start.elapsed(), MAX_WAIT + 2 * MIN_WAIT);
    }
}
