//! The checks that the first URL and every redirect must pass before a fetch.

use std::sync::Arc;

use url::Url;

use crate::files::Reloadable;
use crate::net::{Guard, host};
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
        let approval = self.rules.current().judge(target.url());
        let target = match approval.map_err(Refusal::Rules)?.rewritten {
            Some(url) => self.check_credentials(Target::rewritten(url)?)?,
            None => target,
        };
        // A literal address is judged here, since it never reaches the resolver, which judges
        // names.
        match host::address_of(target.url()) {
            Some(address) if !self.guard.permits(address) => Err(Refusal::Address(address)),
            _ if self.is_egress_proxy(target.url()) => Err(Refusal::EgressAsTarget),
            _ => Ok(Admitted(target)),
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

impl Admitted {
    pub(crate) fn target(&self) -> &Target {
        &self.0
    }
}
