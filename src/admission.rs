//! The checks that the first URL and every redirect must pass before a fetch.

use std::net::IpAddr;
use std::sync::Arc;

use tracing::trace;
use url::Url;

use crate::files::Reloadable;
use crate::net::{DescriptorBudget, Guard, guard, host, routing, urls};
use crate::refusal::Refusal;
use crate::rules::{Denial, Ruleset};
use crate::target::{SignedTarget, Target};
use crate::telemetry::{TrialOutcome, WouldRefuse};

/// The checks on a target: its credentials, the rules, the SSRF guard and the egress proxy.
pub(crate) struct Admission {
    pub(crate) rules: Reloadable<Ruleset>,
    pub(crate) guard: Arc<Guard>,
    /// The egress proxies. No target may name one, or it would respond with its own pages.
    pub(crate) egress_proxies: Vec<Url>,
    pub(crate) allow_credentials: bool,
}

/// A target that has passed [`Admission`]. Nothing else can be fetched. It is made only of a signed
/// target, or of what the origin of an admitted one points to.
#[derive(Clone)]
pub(crate) struct Admitted {
    target: Target,
    /// `None` unless a list is on trial.
    trial: Option<TrialOutcome>,
}

impl Admission {
    /// The checks of hosts and addresses alone, for the download of what the rules are made of.
    pub(crate) fn without_rules(guard: Arc<Guard>, egress_proxies: Vec<Url>) -> Self {
        Self {
            rules: Reloadable::fixed(Arc::default()),
            guard,
            egress_proxies,
            allow_credentials: true,
        }
    }

    pub(crate) fn admit(&self, signed: SignedTarget) -> Result<Admitted, Refusal> {
        let target = self.check(signed.into_target())?;
        let trial = self
            .rules
            .current()
            .trial()
            .map(|_| TrialOutcome::default());
        Ok(self.try_url(Admitted { target, trial }))
    }

    /// Admits the `Location` of a hop's response.
    pub(crate) fn admit_redirect(&self, hop: &Admitted, to: &[u8]) -> Result<Admitted, Refusal> {
        let next = hop.target().redirected_to(to);
        let next = next.map_err(|cause| after_redirect(None, cause))?;
        next.trace("redirect");
        let checked = self
            .check(next.clone())
            .map(|target| self.try_url(hop.leading_to(target)));
        checked.map_err(|cause| after_redirect(Some(&next), cause))
    }

    /// The target after any rewrite, if it passes every check that needs no look-up.
    pub(crate) fn check(&self, target: Target) -> Result<Target, Refusal> {
        let target = self.check_credentials(target)?;
        let rules = self.rules.current();
        let verdict = rules.judge(target.url());
        trace!(step = "rules", "{}", rules.explain(&verdict));
        let target = match verdict.map_err(Refusal::Rules)?.rewritten {
            Some(url) => {
                let target = Target::from_url(url)?;
                target.trace("rewrite");
                self.check_credentials(target)?
            }
            None => target,
        };
        self.check_host(target)
    }

    /// Admits the URL from which the certificate of a hop's origin says that its issuer can be fetched.
    pub(crate) fn admit_issuer(&self, hop: &Admitted, target: Target) -> Result<Admitted, Refusal> {
        if target.url().scheme() != "http" {
            return Err(Refusal::BadScheme);
        } else if target.has_credentials() {
            return Err(Refusal::Credentials);
        }
        let rules = self.rules.current();
        rules
            .check_not_denied(target.url())
            .map_err(Refusal::Rules)?;
        let issuer = hop.leading_to(self.check_host(target)?);
        self.try_out(&issuer, |trial, url| trial.check_not_denied(url));
        Ok(issuer)
    }

    /// Judges a target again under the name that a search domain has completed its host to.
    pub(crate) fn check_full_name(&self, target: &Target, name: &str) -> Result<(), Refusal> {
        let mut url = target.without_credentials();
        url.set_host(Some(name)).map_err(|_| Refusal::BadHost)?;
        if self.is_egress_proxy(&url) {
            return Err(Refusal::EgressAsTarget);
        }
        self.rules
            .current()
            .check_not_denied(&url)
            .map_err(Refusal::Rules)
    }

    /// Those of a name's addresses that may be dialled. If none may, the error is the first one's.
    pub(crate) fn permitted(
        &self,
        target: &Target,
        addresses: &[IpAddr],
        descriptors: &DescriptorBudget,
    ) -> Result<Vec<IpAddr>, Refusal> {
        let (mut permitted, mut first_refusal) = (Vec::new(), None);
        for &address in addresses {
            match self.check_destination(target, address, descriptors) {
                Ok(()) => permitted.push(address),
                Err(refusal) => first_refusal = first_refusal.or(Some(refusal)),
            }
        }
        match first_refusal {
            Some(refusal) if permitted.is_empty() => Err(refusal),
            _ => Ok(permitted),
        }
    }

    /// Judges an address that is about to be dialled for a target, by us or by an egress proxy.
    pub(crate) fn check_destination(
        &self,
        target: &Target,
        address: IpAddr,
        descriptors: &DescriptorBudget,
    ) -> Result<(), Refusal> {
        let verdict = self
            .check_address(target, address)
            .and_then(|()| self.check_not_own(target, address, descriptors));
        trace_address(address, verdict.as_ref().err());
        verdict
    }

    fn check_not_own(
        &self,
        target: &Target,
        address: IpAddr,
        descriptors: &DescriptorBudget,
    ) -> Result<(), Refusal> {
        let port = target.url().port_or_known_default().unwrap_or_default();
        for address in self.guard.with_embedded(address) {
            if !self.guard.permits_own(address, port)
                && routing::is_own(address, descriptors).or(Err(Refusal::OutOfDescriptors))?
            {
                return Err(Refusal::OwnAddress(address));
            }
        }
        Ok(())
    }

    /// Judges an address that a target's host leads to, by the SSRF guard and the block lists.
    fn check_address(&self, target: &Target, address: IpAddr) -> Result<(), Refusal> {
        match self.guard.permits(address) {
            true => self.check_unlisted(target, address),
            false => Err(Refusal::Address(address)),
        }
    }

    /// The same by the lists alone, which can change while a connection is open.
    pub(crate) fn check_unlisted(&self, target: &Target, address: IpAddr) -> Result<(), Refusal> {
        let (rules, mut addresses) = (self.rules.current(), self.guard.with_embedded(address));
        addresses
            .try_for_each(|address| rules.check_address(target.url(), address))
            .map_err(Refusal::Rules)
    }

    /// Whether a block list names an address, whatever the exceptions.
    pub(crate) fn is_listed(&self, address: IpAddr) -> bool {
        let rules = self.rules.current();
        self.guard
            .with_embedded(address)
            .any(|address| rules.names_address(address))
    }

    /// Notes whether the lists on trial would refuse a hop's full name, or each of its addresses.
    pub(crate) fn try_server(&self, hop: &Admitted, full_name: Option<&str>, addresses: &[IpAddr]) {
        self.try_out(hop, |trial, url| {
            let mut completed = url.clone();
            if full_name.is_some() && completed.set_host(full_name).is_ok() {
                trial.check_not_denied(&completed)?;
            }
            let verdicts = addresses.iter().map(|&address| {
                let mut embedded = self.guard.with_embedded(address);
                embedded.try_for_each(|address| trial.check_address(url, address))
            });
            verdicts.reduce(Result::or).unwrap_or(Ok(()))
        });
    }

    fn try_url(&self, hop: Admitted) -> Admitted {
        self.try_out(&hop, |trial, url| trial.judge(url).map(drop));
        hop
    }

    /// Asks the lists on trial about a hop, unless they have objected to its request already.
    fn try_out(&self, hop: &Admitted, judge: impl FnOnce(&Ruleset, &Url) -> Result<(), Denial>) {
        let url = hop.target.url();
        if let Some(outcome) = hop.trial.as_ref().filter(|it| it.get().is_none())
            && let Some(trial) = self.rules.current().trial()
            && let Err(denial) = judge(trial, url)
        {
            let (cause, host) = (denial.with_file(), host::of(url).into());
            trace!(
                step = "trial",
                "a report-only list would refuse it: {cause}"
            );
            let _ = outcome.set(WouldRefuse { cause, host });
        }
    }

    fn check_host(&self, target: Target) -> Result<Target, Refusal> {
        // A name is judged by its addresses, when it is dialled.
        if let Some(address) = host::address_of(target.url()) {
            let verdict = self.check_address(&target, address);
            verdict.inspect_err(|refusal| trace_address(address, Some(refusal)))?;
        }
        self.check_port(target.url())?;
        Ok(target)
    }

    /// Fails if a URL's port is that of an egress proxy, or one that browsers refuse.
    pub(crate) fn check_port(&self, url: &Url) -> Result<(), Refusal> {
        if self.is_egress_proxy(url) {
            return Err(Refusal::EgressAsTarget);
        }
        match url.port() {
            Some(port) if guard::is_bad_port(port) => Err(Refusal::BadPort(port)),
            _ => Ok(()),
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

/// The refusal of a hop after the first.
pub(crate) fn after_redirect(to: Option<&Target>, cause: Refusal) -> Refusal {
    Refusal::Redirect {
        to: to.map_or_else(
            || "a bad URL".into(),
            |target| urls::without_secrets(target.url()),
        ),
        cause: cause.into(),
    }
}

/// Tells `camod fetch` what became of an address.
fn trace_address(address: IpAddr, refusal: Option<&Refusal>) {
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
        &self.target
    }

    pub(crate) fn trial(&self) -> Option<&TrialOutcome> {
        self.trial.as_ref()
    }

    /// A further hop of the same request.
    fn leading_to(&self, target: Target) -> Self {
        let trial = self.trial.clone();
        Self { target, trial }
    }
}

#[cfg(test)]
impl Admission {
    /// The checks of a proxy that has no rules and no egress proxy.
    pub(crate) fn open_to(networks: &[&str]) -> Self {
        let allowed = networks.iter().map(|network| network.parse().unwrap());
        let guard = Guard {
            allowed: allowed.collect(),
            ..Guard::default()
        };
        Self::without_rules(guard.into(), Vec::new())
    }

    /// Signs a URL, and takes it the way of a client's request.
    pub(crate) fn sign_and_admit(&self, url: &str) -> Result<Admitted, Refusal> {
        use crate::signature::{Key, Keyring, Shape, SignedPath};
        let key = Key::new("test").unwrap();
        let (path, keys) = (key.sign(url, Shape::Hex), Keyring::fixed(vec![key]));
        let verified = keys.unwrap().verify(&SignedPath::split(&path).unwrap())?;
        self.admit(SignedTarget::of(&verified)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_issuer_is_not_fetched_from_a_bad_port() {
        let admission = Admission::open_to(&[]);
        let hop = admission.sign_and_admit("https://a.test/").unwrap();
        let issuer = |url: &str| admission.admit_issuer(&hop, Target::parse(url.as_bytes())?);
        assert_eq!(
            issuer("http://ca.test:25/").err(),
            Some(Refusal::BadPort(25))
        );
        assert_eq!(issuer("http://ca.test:8080/").err(), None);
    }
}
