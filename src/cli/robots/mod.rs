//! The robot defence on the command line: its flags, its check and its report.

pub(super) mod check;
pub(super) mod report;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use tracing::{info, warn};

use super::CliResult;
use super::settings::{given, limit, path};
use super::values::{self, Optional};
use crate::guard::Network;
use crate::lines::Diagnostics;
use crate::live::Reloadable;
use crate::robots::ledger::Ledger;
use crate::robots::{
    Bans, Challenge, Classifier, Exceptions, Restriction, Restrictions, RobotRules, Robots,
    TrustedProxies,
};
use crate::telemetry::Metrics;

#[derive(Args)]
#[group(id = "robots")]
pub(super) struct RobotFlags {
    /// What robots may not have: globs over host/path, * for everything, video, audio
    #[arg(long, value_name = "GLOB,...", value_delimiter = ',')]
    robot_restrict: Vec<Optional<Restriction>>,

    #[command(flatten)]
    files: RobotFileFlags,

    /// Refuse an address for this long once it fetches the trap in its robots.txt; 0 for never
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = values::duration)]
    robot_ban: Duration,

    /// Keep bans, and a ledger of what robots do, in this SQLite file
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    robot_db: Option<PathBuf>,

    /// Test a browser for JavaScript when it opens a restricted target outside a page
    #[arg(long)]
    robot_challenge: bool,

    /// How long that test waits before it reloads
    #[arg(long, value_name = "DURATION", default_value = "10ms", value_parser = values::duration)]
    robot_challenge_delay: Duration,

    /// Load balancers whose X-Forwarded-For gives the address that is judged, banned and recorded
    #[arg(long, value_name = "CIDR,...", value_delimiter = ',')]
    trusted_proxy: Vec<Optional<Network>>,
}

#[derive(Args)]
pub(super) struct RobotFileFlags {
    /// A file of regular expressions for restricted URLs that robots may have after all
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    robot_exception: Option<PathBuf>,

    /// A file that allows or disallows agents and addresses
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    robot_rules: Option<PathBuf>,
}

/// `None` unless a flag asks for it.
pub(super) fn defence(flags: &RobotFlags, metrics: Option<&Metrics>) -> CliResult<Option<Robots>> {
    let restricted = given(&flags.robot_restrict);
    let (exceptions, rules) = (
        path(&flags.files.robot_exception),
        path(&flags.files.robot_rules),
    );
    let (ban, ledger) = (limit(flags.robot_ban), path(&flags.robot_db));
    if restricted.is_empty() {
        if exceptions.is_some() || flags.robot_challenge {
            warn!("--robot-exception and --robot-challenge do nothing without --robot-restrict");
        } else if rules.is_none() && ban.is_none() && ledger.is_none() {
            return Ok(None);
        }
    }
    let rules = live(rules, RobotRules::read)?;
    let exceptions = live(exceptions, Exceptions::read)?;
    info!(
        rules = rules.current().count(),
        exceptions = exceptions.current().count(),
        "Defending against robots"
    );
    let bans = ban.map(Bans::new).map(Arc::new);
    let ledger = ledger
        .map(|path| Ledger::open(path, bans.clone(), metrics))
        .transpose()?;
    let challenge = flags
        .robot_challenge
        .then(|| Challenge::new(flags.robot_challenge_delay));
    Ok(Some(Robots {
        classifier: Classifier::new()?,
        proxies: TrustedProxies::new(given(&flags.trusted_proxy)),
        rules,
        restrictions: Restrictions::new(restricted, exceptions),
        challenge: challenge.transpose()?,
        bans,
        ledger,
    }))
}

fn live<T: Default + 'static>(
    file: Option<PathBuf>,
    read: fn(&Path) -> Result<T, Diagnostics>,
) -> CliResult<Reloadable<T>> {
    Reloadable::load(Vec::from_iter(file.clone()), move || {
        Ok(file.as_deref().map(read).transpose()?.unwrap_or_default())
    })
}
