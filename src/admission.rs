//! The one judge of where camod may go: of a URL, a redirect, a full name and an address, for an image,
//! for a list and for `camod check`.

use std::net::IpAddr;
use std::sync::Arc;

use tracing::trace;
use url::{ParseError, Url};

use crate::files::Reloadable;
use crate::net::{DescriptorBudget, Guard, guard, host, routing, urls};
use crate::refusal::Refusal;
use crate::rules::{Approval, Denial, Ruleset};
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

/// The server that a target's host has led to, which the rules judge beside its URL.
#[derive(Clone, Default)]
pub(crate) struct Peer {
    /// Behind an egress proxy, the first that the name has here, if it has any.
    pub(crate) address: Option<IpAddr>,
    /// All that could have been dialled, if there were several.
    pub(crate) choices: Option<Arc<[IpAddr]>>,
    /// The origin's name with its search domain, if it took one.
    pub(crate) full_name: Option<Arc<str>>,
}

/// Why a [`Peer`] is refused.
pub(crate) enum PeerRefusal {
    Name(Refusal),
    /// Another address of the same name may pass.
    Address(Refusal),
}

/// What `camod check` tells of a URL.
pub(crate) struct Review {
    pub(crate) url: Url,
    /// The rules judge a URL of any scheme, as a crawler's do.
    pub(crate) verdict: Result<Approval, Denial>,
    /// Why the proxy would refuse it, if that is not by the rules.
    pub(crate) other_refusal: Option<Refusal>,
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
        let next = hop
            .target
            .redirected_to(to)
            .map_err(|cause| after_redirect(None, cause))?;
        next.trace("redirect");
        match self.check(next.clone()) {
            Ok(target) => Ok(self.try_url(hop.leading_to(target))),
            Err(cause) => Err(after_redirect(Some(&next), cause)),
        }
    }

    /// The target after any rewrite, if it passes every check that needs no look-up.
    pub(crate) fn check(&self, target: Target) -> Result<Target, Refusal> {
        self.check_with(target, |target| apply_rules(&self.rules.current(), target))
    }

    /// Makes the checks of [`check`](Self::check), and tells what the rules say even if another one fails.
    pub(crate) fn review(&self, typed: &str) -> Result<Review, ParseError> {
        let url = Url::parse(typed)?;
        let verdict = self.rules.current().judge(&url);
        let outcome = Target::parse(typed.as_bytes())
            .and_then(|target| self.check_with(target, |target| enforce(target, &verdict)));
        let other_refusal = match outcome {
            Err(Refusal::Rules(_)) if verdict.is_err() => None,
            outcome => outcome.err(),
        };
        Ok(Review {
            url,
            verdict,
            other_refusal,
        })
    }

    fn check_with(
        &self,
        target: Target,
        by_rules: impl FnOnce(Target) -> Result<Target, Refusal>,
    ) -> Result<Target, Refusal> {
        self.check_credentials(&target)?;
        let target = by_rules(target)?;
        // A rewrite may have added some.
        self.check_credentials(&target)?;
        self.check_host(&target)?;
        Ok(target)
    }

    /// Admits the URL from which the certificate of a hop's origin says that its issuer can be fetched.
    pub(crate) fn admit_issuer(&self, hop: &Admitted, target: Target) -> Result<Admitted, Refusal> {
        if target.url().scheme() != "http" {
            return Err(Refusal::BadScheme);
        }
        if target.has_credentials() {
            return Err(Refusal::Credentials);
        }
        self.check_not_denied(target.url())?;
        self.check_host(&target)?;
        let issuer = hop.leading_to(target);
        self.try_out(&issuer, Ruleset::check_not_denied);
        Ok(issuer)
    }

    /// Judges a server that was dialled earlier, since the rules can change while its connection is open
    /// or its response is stored.
    pub(crate) fn check_peer(&self, hop: &Admitted, peer: &Peer) -> Result<(), PeerRefusal> {
        if let Some(name) = &peer.full_name {
            self.check_full_name(&hop.target, name)
                .map_err(PeerRefusal::Name)?;
        }
        if let Some(address) = peer.address {
            self.check_unlisted(&hop.target, address)
                .map_err(PeerRefusal::Address)?;
        }
        self.try_server(hop, peer.full_name.as_deref(), peer.addresses());
        Ok(())
    }

    /// Judges a target again under the name that a search domain has completed its host to.
    pub(crate) fn check_full_name(&self, target: &Target, name: &str) -> Result<(), Refusal> {
        let mut url = target.without_credentials();
        url.set_host(Some(name)).map_err(|_| Refusal::BadHost)?;
        if self.is_egress_proxy(&url) {
            return Err(Refusal::EgressAsTarget);
        }
        self.check_not_denied(&url)
    }

    fn check_not_denied(&self, url: &Url) -> Result<(), Refusal> {
        let rules = self.rules.current();
        rules.check_not_denied(url).map_err(Refusal::Rules)
    }

    /// Those of a name's addresses that may be dialled. If none may, the error is the first one's.
    pub(crate) fn permitted(
        &self,
        target: &Target,
        addresses: &[IpAddr],
        descriptors: &DescriptorBudget,
    ) -> Result<Vec<IpAddr>, Refusal> {
        let mut permitted = Vec::new();
        let mut first_refusal = None;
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

    /// Judges where an egress proxy would take a target. It picks the address, so each one must pass.
    pub(crate) fn check_proxied(
        &self,
        target: &Target,
        peer: &Peer,
        descriptors: &DescriptorBudget,
    ) -> Result<(), Refusal> {
        if let Some(name) = &peer.full_name {
            self.check_full_name(target, name)?;
        }
        for &address in peer.addresses() {
            self.check_destination(target, address, descriptors)?;
        }
        Ok(())
    }

    /// Judges an address that is about to be dialled for a target, by us or by an egress proxy.
    fn check_destination(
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
        if !self.guard.permits(address) {
            return Err(Refusal::Address(address));
        }
        self.check_unlisted(target, address)
    }

    fn check_unlisted(&self, target: &Target, address: IpAddr) -> Result<(), Refusal> {
        self.judge_address(&self.rules.current(), target.url(), address)
            .map_err(Refusal::Rules)
    }

    /// What the block lists say of an address, and of each one that is embedded in it.
    fn judge_address(&self, rules: &Ruleset, url: &Url, address: IpAddr) -> Result<(), Denial> {
        for address in self.guard.with_embedded(address) {
            rules.check_address(url, address)?;
        }
        Ok(())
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
            // One address that passes is enough.
            addresses
                .iter()
                .map(|&address| self.judge_address(trial, url, address))
                .reduce(Result::or)
                .unwrap_or(Ok(()))
        });
    }

    fn try_url(&self, hop: Admitted) -> Admitted {
        self.try_out(&hop, |trial, url| trial.judge(url).map(drop));
        hop
    }

    /// Asks the lists on trial about a hop, unless they have objected to its request already.
    fn try_out(&self, hop: &Admitted, judge: impl FnOnce(&Ruleset, &Url) -> Result<(), Denial>) {
        let url = hop.target.url();
        if let Some(outcome) = &hop.trial
            && outcome.get().is_none()
            && let Some(trial) = self.rules.current().trial()
            && let Err(denial) = judge(trial, url)
        {
            let cause = denial.with_file();
            trace!(
                step = "trial",
                "a report-only list would refuse it: {cause}"
            );
            let host = host::of(url).into();
            let _ = outcome.set(WouldRefuse { cause, host });
        }
    }

    fn check_host(&self, target: &Target) -> Result<(), Refusal> {
        // A name is judged by its addresses, when it is dialled.
        if let Some(address) = host::address_of(target.url())
            && let Err(refusal) = self.check_address(target, address)
        {
            trace_address(address, Some(&refusal));
            return Err(refusal);
        }
        self.check_port(target.url())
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

    fn check_credentials(&self, target: &Target) -> Result<(), Refusal> {
        if !self.allow_credentials && target.has_credentials() {
            return Err(Refusal::Credentials);
        }
        Ok(())
    }
}

/// What the rules alone make of a target: itself, its rewrite, or a refusal.
pub(crate) fn apply_rules(rules: &Ruleset, target: Target) -> Result<Target, Refusal> {
    let verdict = rules.judge(target.url());
    trace!(step = "rules", "{}", rules.explain(&verdict));
    enforce(target, &verdict)
}

fn enforce(target: Target, verdict: &Result<Approval, Denial>) -> Result<Target, Refusal> {
    let approval = verdict
        .as_ref()
        .map_err(|denial| Refusal::Rules(denial.clone()))?;
    let Some(url) = &approval.rewritten else {
        return Ok(target);
    };
    let rewritten = Target::from_url(url.clone())?;
    rewritten.trace("rewrite");
    Ok(rewritten)
}

/// The refusal of a hop after the first.
pub(crate) fn after_redirect(to: Option<&Target>, cause: Refusal) -> Refusal {
    let to = match to {
        Some(target) => urls::without_secrets(target.url()),
        None => "a bad URL".into(),
    };
    Refusal::Redirect {
        to,
        cause: cause.into(),
    }
}

/// Tells `camod fetch` what became of an address.
fn trace_address(address: IpAddr, refusal: Option<&Refusal>) {
    let describe = || match refusal {
        None if guard::is_public(address) => "is public".into(),
        None => "is opened by --allow-network".into(),
        Some(Refusal::Address(_)) if guard::is_public(address) => {
            "is refused: --deny-network or --nat64-prefix closes it".into()
        }
        Some(Refusal::Address(_)) => "is refused: it is not public".into(),
        Some(listed) => format!("is refused: {listed}"),
    };
    trace!(step = "guard", %address, permitted = refusal.is_none(), "{address} {}", describe());
}

impl Peer {
    /// The addresses that a list would have to name for the origin to be refused.
    pub(crate) fn addresses(&self) -> &[IpAddr] {
        self.choices.as_deref().unwrap_or(self.address.as_slice())
    }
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
        let path = key.sign(url, Shape::Hex);
        let keys = Keyring::fixed(vec![key]).unwrap();
        let verified = keys.verify(&SignedPath::split(&path).unwrap())?;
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
