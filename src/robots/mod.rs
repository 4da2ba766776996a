//! Keeps robots from what the operator would rather not pay for. In doubt, the asker is a person.

mod address;
mod bans;
mod challenge;
mod classifier;
mod exceptions;
mod file;
pub(crate) mod ledger;
mod restrictions;
mod robots_txt;
mod rules;
mod visit;

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderMap;
use http::header::USER_AGENT;

use crate::keyring::Keyring;
use crate::live::Reloadable;
pub(crate) use address::TrustedProxies;
pub(crate) use bans::Bans;
pub(crate) use challenge::Challenge;
pub(crate) use classifier::{AgentClass, Classifier};
pub(crate) use exceptions::Exceptions;
use ledger::Ledger;
pub(crate) use restrictions::{Restriction, Restrictions};
pub(crate) use rules::{RobotRules, RobotVerdict};
pub(crate) use visit::RobotCheck;

/// How much of a User-Agent is judged, in bytes.
const MAX_AGENT_LENGTH: usize = 2048;

/// Since 1970. Bans and passes outlive the process, so they go by the wall clock.
type Milliseconds = i64;

pub(crate) struct Robots {
    pub(crate) classifier: Classifier,
    pub(crate) proxies: TrustedProxies,
    pub(crate) rules: Reloadable<RobotRules>,
    pub(crate) restrictions: Restrictions,
    pub(crate) challenge: Option<Challenge>,
    pub(crate) bans: Option<Arc<Bans>>,
    pub(crate) ledger: Option<Ledger>,
}

impl Robots {
    /// Finds out who is asking.
    pub(crate) fn begin<'a>(
        &'a self,
        headers: &'a HeaderMap,
        peer: Option<IpAddr>,
        keys: &'a Keyring,
    ) -> RobotCheck<'a> {
        let agent = headers
            .get(USER_AGENT)
            .map_or(&[][..], |agent| agent.as_bytes());
        let agent = agent.get(..MAX_AGENT_LENGTH).unwrap_or(agent);
        let address = self.proxies.client(headers, peer);
        if self.bans.is_some() {
            self.proxies.warn_of_unlisted(headers, peer);
        }
        let class = self.classifier.classify(agent);
        RobotCheck {
            robots: self,
            keys,
            headers,
            agent,
            address,
            class,
            verdict: self.rules.current().judge(agent, class, address),
            blanket_refusal: None,
            event: None,
        }
    }
}

fn now() -> Milliseconds {
    jiff::Timestamp::now().as_millisecond()
}

fn from_now(wait: std::time::Duration) -> Milliseconds {
    now().saturating_add(wait.as_millis().try_into().unwrap_or(Milliseconds::MAX))
}
