//! The checks that the first URL and every redirect must pass before a fetch.

use std::sync::Arc;

use url::Url;

use crate::files::Reloadable;
use crate::net::{Guard, host};
use crate::refusal::Refusal;
use crate::rules::Ruleset;
use crate::target::Target;

pub(crate) struct Admission {
    pub(crate) rules: Reloadable<Ruleset>,
    pub(crate) guard: Arc<Guard>,
    /// No target may name one, or the proxy would respond with its own pages.
    pub(crate) egress_proxies: Vec<Url>,
    pub(crate) allow_credentials: bool,
}

/// A target that has passed. Nothing else can be fetched.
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
        // A name is guarded in the resolver, which a literal address never reaches.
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
