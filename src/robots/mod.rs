//! The robot defence, an optional stage that keeps robots from what the operator would rather not
//! pay for. In doubt, it takes a client for a person.
//!
//! [`Robots`] holds the parts, and a [`RobotCheck`] takes one request through them.

mod bans;
mod challenge;
mod client;
pub(crate) mod ledger;
mod published;
mod restrictions;
mod rules;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONTENT_TYPE, ORIGIN, REFERER, USER_AGENT};
use http::{HeaderMap, HeaderValue};
use tracing::{info, warn};

use crate::files::{Diagnostics, Reloadable};
use crate::net::{Network, guard};
use crate::refusal::Refusal;
use crate::signature::Keyring;
use crate::target::Target;
use crate::telemetry::Metrics;
use crate::util::BoxError;
use crate::util::path::{is_route, segments};
use bans::Bans;
use challenge::{Challenge, is_embedded};
pub(crate) use client::{AgentClass, Classifier};
use client::{Client, Role, TrustedProxies};
use ledger::{Ledger, Observation, RobotEvent};
use restrictions::Restrictions;
pub(crate) use restrictions::{Exceptions, Restriction};
pub(crate) use rules::{RobotRules, RobotVerdict};

/// The folder in which traps lie. A trap is a path that robots.txt forbids, and that only a robot
/// would fetch.
pub(crate) const TRAP_FOLDER: &str = "originals";
/// How much of a User-Agent is judged, in bytes.
const MAX_AGENT_LENGTH: usize = 2048;

/// A time, in milliseconds since 1970. Bans and passes outlive the process, so a monotonic clock
/// would not do.
type Milliseconds = i64;

/// The robot defence: its classifier, rules and restrictions, and those of its other parts that are
/// on.
pub(crate) struct Robots {
    classifier: Classifier,
    proxies: TrustedProxies,
    pub(crate) rules: Reloadable<RobotRules>,
    pub(crate) restrictions: Restrictions,
    challenge: Option<Challenge>,
    bans: Option<Arc<Bans>>,
    pub(crate) ledger: Option<Ledger>,
}

/// The operator's choices about robots. By default, there is no defence.
#[derive(Default)]
pub(crate) struct Settings {
    pub(crate) restricted: Vec<Restriction>,
    pub(crate) exceptions_file: Option<PathBuf>,
    pub(crate) rules_file: Option<PathBuf>,
    pub(crate) ledger_file: Option<PathBuf>,
    pub(crate) ban_duration: Option<Duration>,
    /// `None` for no challenge.
    pub(crate) challenge_delay: Option<Duration>,
    pub(crate) trusted_proxies: Vec<Network>,
}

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

impl Robots {
    /// `None` if the settings turn no part of the defence on.
    pub(crate) fn new(
        settings: Settings,
        metrics: Option<&Metrics>,
    ) -> Result<Option<Self>, BoxError> {
        if settings.restricted.is_empty() {
            if settings.challenge_delay.is_some() {
                return Err(
                    "--robot-challenge guards only what --robot-restrict names, such as '*'".into(),
                );
            }
            if settings.exceptions_file.is_some() {
                warn!("--robot-exception does nothing without --robot-restrict");
            } else if settings.rules_file.is_none()
                && settings.ban_duration.is_none()
                && settings.ledger_file.is_none()
            {
                return Ok(None);
            }
        }
        let rules = load(settings.rules_file, RobotRules::read)?;
        let exceptions = load(settings.exceptions_file, Exceptions::read)?;
        info!(
            rules = rules.current().count(),
            exceptions = exceptions.current().count(),
            "Defending against robots"
        );
        let bans = settings.ban_duration.map(Bans::new).map(Arc::new);
        let open_ledger = |path| Ledger::open(path, bans.clone(), metrics);
        let ledger = settings.ledger_file.map(open_ledger).transpose()?;
        Ok(Some(Self {
            classifier: Classifier::new()?,
            proxies: TrustedProxies::new(settings.trusted_proxies),
            rules,
            restrictions: Restrictions::new(settings.restricted, exceptions),
            challenge: settings.challenge_delay.map(Challenge::new).transpose()?,
            bans,
            ledger,
        }))
    }
}

fn load<T: Default + 'static>(
    file: Option<PathBuf>,
    read: fn(&Path) -> Result<T, Diagnostics>,
) -> Result<Reloadable<T>, BoxError> {
    let paths = file.iter().cloned().collect();
    Reloadable::load(paths, move || match &file {
        Some(path) => Ok(read(path)?),
        None => Ok(T::default()),
    })
}

impl<'a> RobotCheck<'a> {
    /// Works out who the client is.
    pub(crate) fn new(
        robots: &'a Robots,
        headers: &'a HeaderMap,
        peer: Option<IpAddr>,
        keys: &'a Keyring,
    ) -> Self {
        let whole_agent = headers
            .get(USER_AGENT)
            .map_or(&[][..], HeaderValue::as_bytes);
        let agent = whole_agent.get(..MAX_AGENT_LENGTH).unwrap_or(whole_agent);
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
            return Some(Ok(self.robots_txt(stay_out)));
        }
        if let Some(address) = self.address
            && self.is_trap(path, address)
            && !self.was_sent_by_a_page()
        {
            self.event = Some(RobotEvent::FellIntoTrap);
            self.ban(address);
            return Some(Err(Refusal::RobotTrap));
        }
        if stay_out {
            self.event = Some(RobotEvent::Trespassed);
        } else if self.is_robot() {
            self.event = Some(RobotEvent::Requested);
        }
        None
    }

    /// Judges what can be known before a fetch.
    pub(crate) fn admit(&mut self, target: &Target) -> Result<(), Refusal> {
        if let Some(refusal) = self.blanket_refusal.take() {
            return Err(refusal);
        }
        let restrictions = &self.robots.restrictions;
        self.restrict(|| restrictions.cover(target))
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
            let is_restricted = restrictions.cover_type(response.get(CONTENT_TYPE))
                || redirects.iter().any(|hop| restrictions.cover(hop));
            is_restricted && !restrictions.except(target)
        })
    }

    /// Refuses a robot and challenges a browser, if what it asks for is restricted.
    fn restrict(&mut self, is_restricted: impl Fn() -> bool) -> Result<(), Refusal> {
        if self.verdict.is_some_and(|verdict| verdict.allows) {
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

    /// The text of robots.txt (RFC 9309). It says `User-agent: *`, since each client gets its own.
    fn robots_txt(&self, stay_out: bool) -> String {
        let mut rules = String::new();
        if stay_out {
            rules += "Disallow: /\n";
        }
        // A script from another site that may read our responses must not learn its visitor's trap.
        if !self.headers.contains_key(ORIGIN)
            && let Some(address) = self.address
            && let Some(tag) = self.keys.tag(&[b"trap", address.to_string().as_bytes()])
        {
            rules += &format!("Disallow: /{TRAP_FOLDER}/{tag}\n");
        }
        if rules.is_empty() {
            rules += "Disallow:\n";
        }
        format!("User-agent: *\n{rules}")
    }

    fn is_trap(&self, path: &str, address: IpAddr) -> bool {
        let mut segments = segments(path);
        let (Some(TRAP_FOLDER), Some(tag)) = (segments.next(), segments.next()) else {
            return false;
        };
        self.keys
            .verify_tag(&[b"trap", address.to_string().as_bytes()], tag)
    }

    /// Whether a page made a person's browser send this request. Whoever had the address before
    /// knows its trap, and could plant it in a page.
    fn was_sent_by_a_page(&self) -> bool {
        let site = self.headers.get("sec-fetch-site");
        let is_linked = site.is_some_and(|site| site != "none");
        !self.is_robot()
            && (is_linked || is_embedded(self.headers) || self.headers.contains_key(REFERER))
    }

    fn find_blanket_refusal(&self) -> Option<Refusal> {
        if let Some(verdict) = self.verdict
            && !verdict.allows
        {
            return Some(Refusal::RobotDisallowed(verdict.line));
        }
        if self.is_banned() {
            return Some(Refusal::RobotBanned);
        }
        if self.verdict.is_none() && self.is_robot() && self.robots.restrictions.cover_everything()
        {
            return Some(Refusal::RobotRestricted);
        }
        None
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
        let Some(bans) = &self.robots.bans else {
            return;
        };
        if self.role == Role::UnlistedProxy || !self.may_be_banned(address) || bans.holds(address) {
            return;
        }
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

    fn is_robot(&self) -> bool {
        self.class == AgentClass::Robot
    }
}

impl Drop for RobotCheck<'_> {
    fn drop(&mut self) {
        if let (Some(ledger), Some(event)) = (&self.robots.ledger, self.event) {
            // A person whom a rule or a ban happens to cover is not recorded.
            let may_be_a_person = event == RobotEvent::Trespassed && !self.is_robot();
            let observation = Observation::new(self.agent, self.address, event, may_be_a_person);
            ledger.note(observation);
        }
    }
}

/// An address as passes and the ledger hold it. One that is not known is empty.
fn address_text(address: Option<IpAddr>) -> String {
    address.as_ref().map(IpAddr::to_string).unwrap_or_default()
}

fn now() -> Milliseconds {
    jiff::Timestamp::now().as_millisecond()
}

fn from_now(wait: Duration) -> Milliseconds {
    now().saturating_add(wait.as_millis().try_into().unwrap_or(Milliseconds::MAX))
}
