//! One request's way through the defence.

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderMap;
use http::header::{CONTENT_TYPE, ORIGIN, REFERER, USER_AGENT};
use tracing::info;

use super::address::{Client, Role};
use super::bans::Bans;
use super::challenge::is_embedded;
use super::classifier::AgentClass;
use super::defence::Robots;
use super::ledger::{Observation, RobotEvent};
use super::robots_txt;
use super::rules::RobotVerdict;
use crate::net::guard;
use crate::refusal::Refusal;
use crate::signature::Keyring;
use crate::target::Target;
use crate::util::path::is_route;

/// How much of a User-Agent is judged, in bytes.
const MAX_AGENT_LENGTH: usize = 2048;

/// One request's way through the robot defence. When it is dropped, it tells the ledger what the
/// client did.
pub(crate) struct RobotCheck<'a> {
    robots: &'a Robots,
    keys: &'a Keyring,
    headers: &'a HeaderMap,
    agent: &'a [u8],
    address: Option<IpAddr>,
    role: Role,
    class: AgentClass,
    verdict: Option<RobotVerdict>,
    /// The refusal that this client gets for every target, if there is one. Only such a refusal can
    /// be stated in robots.txt.
    blanket_refusal: Option<Refusal>,
    event: Option<RobotEvent>,
}

impl<'a> RobotCheck<'a> {
    /// Works out who the client is.
    pub(crate) fn new(
        robots: &'a Robots,
        headers: &'a HeaderMap,
        peer: Option<IpAddr>,
        keys: &'a Keyring,
    ) -> Self {
        let agent = headers
            .get(USER_AGENT)
            .map_or(&[][..], |agent| agent.as_bytes());
        let agent = agent.get(..MAX_AGENT_LENGTH).unwrap_or(agent);
        let Client { address, role } = robots.proxies.client(headers, peer);
        if robots.bans.is_some() && role == Role::UnlistedProxy {
            robots.proxies.warn_of_unlisted(peer);
        }
        let class = robots.classifier.classify(agent);
        Self {
            robots,
            keys,
            headers,
            agent,
            address,
            role,
            class,
            verdict: robots.rules.current().judge(agent, class, address),
            blanket_refusal: None,
            event: None,
        }
    }

    /// Notes what is asked for. Gives the text of `/robots.txt` or the refusal of the trap, if
    /// the path is either.
    pub(crate) fn route(&mut self, path: &str) -> Option<Result<String, Refusal>> {
        self.blanket_refusal = self.find_blanket_refusal();
        let stay_out = self.blanket_refusal.is_some();
        if is_route(path, "/robots.txt") {
            self.event = Some(RobotEvent::ReadRobotsTxt { stay_out });
            // A script from another site that may read our responses must not learn its visitor's
            // trap.
            let address = self.address.filter(|_| !self.headers.contains_key(ORIGIN));
            return Some(Ok(robots_txt::stanza(stay_out, address, self.keys)));
        }
        if let Some(address) = self.address
            && robots_txt::is_trap(path, address, self.keys)
            && !self.was_sent_by_a_page()
        {
            self.event = Some(RobotEvent::FellIntoTrap);
            self.ban(address);
            return Some(Err(Refusal::RobotTrap));
        }
        self.event = match stay_out {
            true => Some(RobotEvent::Trespassed),
            false => self.is_robot().then_some(RobotEvent::Requested),
        };
        None
    }

    /// Judges what can be known before a fetch.
    pub(crate) fn admit(&mut self, target: &Target) -> Result<(), Refusal> {
        if let Some(refusal) = self.blanket_refusal.take() {
            return Err(refusal);
        }
        let restrictions = &self.robots.restrictions;
        self.restrict(|| restrictions.cover(target) && !restrictions.except(target))
    }

    /// Judges what only the response shows: its type, and where redirects led.
    pub(crate) fn admit_response(
        &mut self,
        target: &Target,
        redirects: &[Target],
        response: &HeaderMap,
    ) -> Result<(), Refusal> {
        let restrictions = &self.robots.restrictions;
        self.restrict(|| {
            let is_restricted = |hop| restrictions.cover(hop) && !restrictions.except(hop);
            (restrictions.cover_type(response.get(CONTENT_TYPE))
                || redirects.iter().any(is_restricted))
                && !restrictions.except(target)
        })
    }

    fn restrict(&mut self, is_restricted: impl Fn() -> bool) -> Result<(), Refusal> {
        if self.is_allowed() {
            return Ok(());
        }
        match (self.class, &self.robots.challenge) {
            (AgentClass::Robot, _) if is_restricted() => {
                self.event = Some(RobotEvent::Refused);
                Err(Refusal::RobotRestricted)
            }
            (AgentClass::Browser, Some(challenge))
                if !is_embedded(self.headers) && is_restricted() =>
            {
                challenge.check(self.headers, self.agent, self.address, self.keys)
            }
            _ => Ok(()),
        }
    }

    /// Whether a page made a person's browser send this request. Whoever had the address before
    /// knows its trap, and could plant it in a page.
    fn was_sent_by_a_page(&self) -> bool {
        let is_linked = self
            .headers
            .get("sec-fetch-site")
            .is_some_and(|site| site != "none");
        !self.is_robot()
            && (is_linked || is_embedded(self.headers) || self.headers.contains_key(REFERER))
    }

    fn find_blanket_refusal(&self) -> Option<Refusal> {
        match self.verdict {
            Some(verdict) if !verdict.allows => Some(Refusal::RobotDisallowed(verdict.line)),
            _ if self.is_banned() => Some(Refusal::RobotBanned),
            None if self.class == AgentClass::Robot
                && self.robots.restrictions.cover_everything() =>
            {
                Some(Refusal::RobotRestricted)
            }
            _ => None,
        }
    }

    /// A ban refuses no person for whom its address forwards. A robot cannot lift it by saying that it does.
    fn is_banned(&self) -> bool {
        let (Some(bans), Some(address)) = (&self.robots.bans, self.address) else {
            return false;
        };
        let is_meant = self.role == Role::Itself || self.is_robot();
        is_meant && bans.holds(address) && self.may_be_banned(address)
    }

    fn ban(&self, address: IpAddr) {
        if self.role == Role::UnlistedProxy {
            return;
        }
        let is_new = |bans: &&Arc<Bans>| self.may_be_banned(address) && !bans.holds(address);
        let Some(bans) = self.robots.bans.as_ref().filter(is_new) else {
            return;
        };
        info!(%address, "Banned an address that fetched its trap");
        let until = bans.begin(address);
        if let Some(ledger) = &self.robots.ledger {
            ledger.note_ban(address, until);
        }
    }

    /// Whether an address is neither a load balancer's, as a private one may well be, nor allowed by a
    /// rule. An allowed agent does not count, since a banned robot would borrow its name.
    fn may_be_banned(&self, address: IpAddr) -> bool {
        !guard::is_private(address)
            && !self.robots.proxies.include(address)
            && !self.robots.rules.current().allow_address(address)
    }

    fn is_allowed(&self) -> bool {
        self.verdict.is_some_and(|verdict| verdict.allows)
    }

    fn is_robot(&self) -> bool {
        self.class == AgentClass::Robot
    }
}

impl Drop for RobotCheck<'_> {
    fn drop(&mut self) {
        if let (Some(ledger), Some(event)) = (&self.robots.ledger, self.event) {
            // A person whom a rule or a ban happens to cover is not recorded.
            let may_be_a_person = event == RobotEvent::Trespassed && !self.is_robot();
            ledger.note(Observation::new(
                self.agent,
                self.address,
                event,
                may_be_a_person,
            ));
        }
    }
}
