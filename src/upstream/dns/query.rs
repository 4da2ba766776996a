//! Asking the name servers for the addresses of one name, with a query for each family.

use std::io;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use tokio::time::{Instant, timeout};
use url::Url;

use super::config::DnsConfig;
use super::message::Answer;
use super::server::Attempt;
use super::silence::Silence;
use crate::net::{DescriptorBudget, is_out_of_descriptors, routing, urls};
use crate::upstream::race;

/// How soon a query that has no response is sent again, to the next server. resolv.conf's usual 5 s
/// are longer than a request waits, so one lost datagram would cost an image.
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// The same for the operator's names, which may have to wait for it under each search domain.
const CONFIGURED_RETRY_DELAY: Duration = Duration::from_millis(500);
/// How long one family is waited for once the other has addresses that this machine has a route to.
/// Some servers never respond for IPv6.
const MAX_WAIT_FOR_OTHER_FAMILY: Duration = Duration::from_millis(500);

/// Whose a name is, which decides when the search domains are tried.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NameKind {
    /// A stranger's. It is asked for as it is first, whatever `ndots` says.
    Target,
    /// The same behind an egress proxy. All of its addresses are judged, and none is dialled.
    Proxied,
    /// The operator's. It follows `ndots`, as in other programs.
    Configured,
    /// The operator's, for a host that is sent a password. After a search domain has failed, a name
    /// of two labels is not tried as it is: `squid.tools` may be a cluster's service and a stranger's.
    Confidential,
}

/// The means of one look-up.
#[derive(Clone, Copy)]
pub(super) struct Lookup<'a> {
    pub(super) config: &'a DnsConfig,
    pub(super) kind: NameKind,
    /// The index of the server that is asked first.
    pub(super) first_server: usize,
    /// Whether both families are waited for, even if one will do.
    pub(super) needs_both: bool,
    pub(super) descriptors: &'a Arc<DescriptorBudget>,
    pub(super) silence: &'a Silence,
    pub(super) began: Instant,
}

/// What the servers say of a name.
pub(super) struct Reply {
    pub(super) answer: Answer,
    /// Whether one family is missing from it.
    pub(super) is_partial: bool,
}

/// Why no server said anything of use.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum QueryError {
    OutOfDescriptors,
    /// Silence, a refusal, or a failure of the server.
    NoReply,
}

/// How the query for one family has ended.
type Outcome = Result<Answer, QueryError>;

impl NameKind {
    /// The kind of the host in a URL that the operator gave.
    pub(crate) fn of_configured(url: &Url) -> Self {
        match urls::has_credentials(url) {
            true => Self::Confidential,
            false => Self::Configured,
        }
    }

    pub(super) fn is_strangers(self) -> bool {
        matches!(self, Self::Target | Self::Proxied)
    }
}

impl Lookup<'_> {
    pub(super) async fn ask(self, name: &str) -> Result<Reply, QueryError> {
        let Ok(name) = Name::from_labels(name.split('.').map(str::as_bytes)) else {
            return Ok(Reply::whole(Answer {
                addresses: Vec::new(),
                name_exists: false,
                ttl: None,
            }));
        };
        if self.config.conf.ipv4_only {
            return self.ask_for(&name, RecordType::A).await.map(Reply::whole);
        }
        match self.ask_for_both(&name).await {
            (Ok(ipv4), Ok(ipv6)) => Ok(Reply::whole(merge(ipv4, ipv6))),
            // Some servers deny a name for IPv6 alone, so only IPv4 can tell that it is missing.
            (Ok(answer), Err(_)) if !answer.name_exists => Ok(Reply::whole(answer)),
            (Ok(answer), Err(_)) | (Err(_), Ok(answer)) if self.has_route(&answer) => Ok(Reply {
                answer,
                is_partial: true,
            }),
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
        // The operator's names are mostly missing under the first search domains.
        let will_do = |answer: &Answer| match answer.name_exists {
            true => !self.needs_both && self.kind != NameKind::Proxied && self.has_route(answer),
            false => is_ipv4 && !self.kind.is_strangers(),
        };
        let second = match timeout(MAX_WAIT_FOR_OTHER_FAMILY, &mut other).await {
            Ok(outcome) => outcome,
            Err(_) if first.as_ref().is_ok_and(will_do) => Err(QueryError::NoReply),
            Err(_) => other.await,
        };
        match is_ipv4 {
            true => (first, second),
            false => (second, first),
        }
    }

    /// Goes round the servers `attempts` times. An attempt that fails starts the next at once, and
    /// one that is silent goes on beside it.
    async fn ask_for(self, name: &Name, kind: RecordType) -> Outcome {
        let DnsConfig { conf, servers, .. } = self.config;
        let (count, limit) = (servers.len(), conf.timeout * conf.attempts);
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
            let in_turn = servers
                .iter()
                .cycle()
                .skip(self.first_server % count.max(1));
            for server in in_turn.take(count) {
                attempts.push(async move { timeout(limit, server.ask(attempt)).await? });
            }
        }
        let outcome = tokio::select! {
            biased;
            outcome = race::first_success(attempts, delay, self.descriptors) => outcome,
            () = self.silence.end_of_wait(self.began), if self.kind == NameKind::Proxied => Err(Vec::new()),
        };
        outcome.map_err(
            |errors: Vec<io::Error>| match errors.iter().any(is_out_of_descriptors) {
                true => QueryError::OutOfDescriptors,
                false => QueryError::NoReply,
            },
        )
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

impl Reply {
    fn whole(answer: Answer) -> Self {
        Self {
            answer,
            is_partial: false,
        }
    }
}

fn merge(ipv4: Answer, ipv6: Answer) -> Answer {
    match (ipv4.addresses.is_empty(), ipv6.addresses.is_empty()) {
        (false, true) => ipv4,
        (true, false) => ipv6,
        _ => Answer {
            addresses: [ipv4.addresses, ipv6.addresses].concat(),
            name_exists: ipv4.name_exists && ipv6.name_exists,
            ttl: ipv4.ttl.into_iter().chain(ipv6.ttl).min(),
        },
    }
}
