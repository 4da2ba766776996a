//! The parts of the robot defence, and how they are set up.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tracing::{info, warn};

use super::address::TrustedProxies;
use super::bans::Bans;
use super::challenge::Challenge;
use super::classifier::Classifier;
use super::ledger::Ledger;
use super::restrictions::{Exceptions, Restriction, Restrictions};
use super::rules::RobotRules;
use crate::files::{Diagnostics, Reloadable};
use crate::net::Network;
use crate::telemetry::Metrics;
use crate::util::BoxError;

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

/// The robot defence: its classifier, rules and restrictions, and those of its other parts that are
/// on.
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
    Reloadable::load(Vec::from_iter(file.clone()), move || {
        Ok(file.as_deref().map(read).transpose()?.unwrap_or_default())
    })
}
