//! The checks that the first URL and every redirect must pass before a fetch.

use std::net::IpAddr;
use std::sync::Arc;

use tracing::trace;
use url::Url;

use crate::files::Reloadable;
use crate::net::{Guard, guard, host};
use crate::refusal::Refusal;
use crate::rules::Ruleset;
use crate::target::Target;

/// The checks on a target: its credentials, the rules, the SSRF guard and the egress proxy.
pub(crate) struct Admission {
    pub(crate) rules: Reloadable<Ruleset>,
    pub(crate) guard: Arc<Guard>,
    /// The egress proxies. No target may name one, or it would respond with its own pages.
    pub(crate) egress_proxies: Vec<Url>,
    pub(crate) allow_credentials: bool,
}

/// A target that has passed [`Admission`]. Nothing else can be fetched.
#[derive(Clone)]
pub(crate) struct Admitted(Target);

impl Admission {
    pub(crate) fn admit(&self, target: Target) -> Result<Admitted, Refusal> {
        let target = self.check_credentials(target)?;
        let rules = self.rules.current();
        let verdict = rules.judge(target.url());
        trace!(step = "rules", "{}", rules.explain(&verdict));
        let target = match verdict.map_err(Refusal::Rules)?.rewritten {
            Some(url) => {
                let target = Target::rewritten(url)?;
                target.trace("rewrite");
                self.check_credentials(target)?
            }
            None => target,
        };
        self.check_host(target)
    }

    /// Admits the URL from which a certificate says that its issuer can be fetched.
    pub(crate) fn admit_issuer(&self, target: Target) -> Result<Admitted, Refusal> {
        if target.url().scheme() != "http" {
            return Err(Refusal::BadScheme);
        } else if target.has_credentials() {
            return Err(Refusal::Credentials);
        }
        let rules = self.rules.current();
        rules
            .check_not_denied(target.url())
            .map_err(Refusal::Rules)?;
        self.check_host(target)
    }

    /// Judges a target again under the name that a search domain has completed its host to.
    pub(crate) fn check_full_name(&self, admitted: &Admitted, name: &str) -> Result<(), Refusal> {
        let mut url = admitted.target().without_credentials();
        url.set_host(Some(name)).map_err(|_| Refusal::BadHost)?;
        if self.is_egress_proxy(&url) {
            return Err(Refusal::EgressAsTarget);
        }
        self.rules
            .current()
            .check_not_denied(&url)
            .map_err(Refusal::Rules)
    }

    /// Judges an address that a target's host leads to, by the SSRF guard and the block lists.
    pub(crate) fn check_address(&self, target: &Target, address: IpAddr) -> Result<(), Refusal> {
        match self.guard.permits(address) {
            true => self.check_unlisted(target, address),
            false => Err(Refusal::Address(address)),
        }
    }

    /// The same by the lists alone, which can change while a connection is open.
    pub(crate) fn check_unlisted(&self, target: &Target, address: IpAddr) -> Result<(), Refusal> {
        let (rules, mut readings) = (self.rules.current(), self.guard.readings(address));
        readings
            .try_for_each(|reading| rules.check_address(target.url(), reading))
            .map_err(Refusal::Rules)
    }

    /// Whether a block list names an address, whatever the exceptions.
    pub(crate) fn is_listed(&self, address: IpAddr) -> bool {
        let rules = self.rules.current();
        self.guard
            .readings(address)
            .any(|reading| rules.names_address(reading))
    }

    fn check_host(&self, target: Target) -> Result<Admitted, Refusal> {
        // A name is judged by its addresses, when it is dialled.
        if let Some(address) = host::address_of(target.url()) {
            let verdict = self.check_address(&target, address);
            verdict.inspect_err(|refusal| trace_address(address, Some(refusal)))?;
        }
        match self.is_egress_proxy(target.url()) {
            true => Err(Refusal::EgressAsTarget),
            false => Ok(Admitted(target)),
        }
    }

    fn is_egress_proxy(&self, url: &Url) -> bool {
        self.egress_proxies.iter().any(|proxy| {
            proxy.port_or_known_default() == url.port_or_known_default()
                && host::of(proxy).eq_ignore_ascii_case(&host::of(url))
        })
    }

    fn check_credentials(&self, target: Target) -> Result<Target, Refusal> {
        match target.has_credentials() && !self.allow_credentials {
            true => Err(Refusal::Credentials),
            false => Ok(target),
        }
    }
}

/// Tells `camod fetch` what became of an address.
pub(crate) fn trace_address(address: IpAddr, refusal: Option<&Refusal>) {
    trace!(step = "guard", %address, permitted = refusal.is_none(), "{address} {}", match refusal {
        None if guard::is_public(address) => "is public".into(),
        None => "is opened by --allow-network".into(),
        Some(Refusal::Address(_)) if guard::is_public(address) => "is refused: --deny-network or --nat64-prefix closes it".into(),
        Some(Refusal::Address(_)) => "is refused: it is not public".into(),
        Some(listed) => format!("is refused: {listed}"),
    });
}

impl Admitted {
    pub(crate) fn target(&self) -> &Target {
        &self.0
    }
}
