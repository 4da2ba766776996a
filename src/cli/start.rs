//! The start of the proxy, and `camod validate`, which takes the same steps but neither listens nor writes.

use std::process::ExitCode;
use std::sync::Arc;

use clap::ArgMatches;
use tracing::{error, info, warn};

use super::environment;
use super::output::{CliResult, counted, error_line, exit_code};
use crate::config::{self, flags::Flags};
use crate::files::Reloadable;
use crate::memory::{Memory, start_meter};
use crate::net::Capacity;
use crate::proxy::{Proxy, Resources};
use crate::robots::ledger::Ledger;
use crate::rules::Ruleset;
use crate::server::{self, Process};
use crate::signature::Keyring;
use crate::subscriptions::{self, RuleSources};
use crate::telemetry::{Log, log};
use crate::upstream::Pacer;

pub(super) fn serve(flags: &Flags, matches: &ArgMatches) -> ExitCode {
    let process = Process::new();
    with_log(flags, |log| {
        let mut process = process?;
        let (prepared, sources) = prepare(flags, matches, process.inherits_tls_socket())?;
        let Some(opened) = process.unless_stopped(|| RuleSources::open(sources))? else {
            return Ok(());
        };
        let sources = Arc::new(opened?);
        let (server, mut resources) = prepared.finish(&sources, process.capacity(), log)?;
        resources.has_metrics_listener |= process.inherits_metrics_socket();
        let proxy = Proxy::new(config::proxy(flags)?, resources)?;
        Ok(process.serve(server, proxy, sources)?)
    })
}

pub(super) fn validate(flags: &Flags, matches: &ArgMatches) -> ExitCode {
    with_log(flags, |log| {
        let (prepared, sources) = prepare(flags, matches, false)?;
        let sources = Arc::new(RuleSources::open_dry(sources)?);
        let (_, capacity) = Process::claim_capacity()?;
        let (server, resources) = prepared.finish(&sources, capacity, log)?;
        let mut settings = config::proxy(flags)?;
        let ledger_file = settings.robots.ledger_file.take();
        Proxy::new(settings, resources)?;
        if let Some(path) = ledger_file {
            Ledger::check(path)?;
        }
        server.listen.check()?;
        info!("camod would start with these settings");
        Ok(())
    })
}

/// What a start reads before its slow step, which is the download of the lists.
struct Prepared {
    server: server::Settings,
    keys: Keyring,
    memory: Memory,
}

fn prepare(
    flags: &Flags,
    matches: &ArgMatches,
    inherits_tls: bool,
) -> CliResult<(Prepared, subscriptions::Settings)> {
    environment::warn_of_unread(flags, matches);
    if flags.process.prof {
        warn!("--prof does nothing: docs/monitoring.md tells how to profile camod");
    }
    let server = config::server(flags, inherits_tls)?;
    let keys = config::keyring(&flags.keys)?;
    let memory = config::memory(flags)?;
    start_meter(&memory)?;
    let sources = config::rule_sources(&environment::rule_names(flags)?, flags, memory.clone());
    Ok((
        Prepared {
            server,
            keys,
            memory,
        },
        sources,
    ))
}

impl Prepared {
    fn finish(
        self,
        sources: &Arc<RuleSources>,
        capacity: Capacity,
        log: &Log,
    ) -> CliResult<(server::Settings, Resources)> {
        let resources = Resources {
            keys: self.keys,
            rules: load_rules(Arc::clone(sources))?,
            capacity,
            memory: self.memory,
            pacer: Some(Pacer::default()),
            has_metrics_listener: self.server.listen.metrics.is_some(),
            dropped_log_lines: Some(log.dropped_lines()),
        };
        Ok((self.server, resources))
    }
}

fn load_rules(sources: Arc<RuleSources>) -> CliResult<Reloadable<Ruleset>> {
    let live = Reloadable::load(sources.paths(), move || {
        let (rules, warnings) = sources.load(false)?;
        for warning in warnings.lines() {
            warn!("{warning}");
        }
        Ok(rules)
    })?;
    let rules = live.current();
    info!(
        allow = rules.allow_count(),
        deny = rules.deny_count(),
        report_only = rules.trial_count(),
        "Loaded {}",
        counted(rules.rule_count(), "rule")
    );
    Ok(live.checking_changes(Ruleset::check_successor))
}

/// Runs `work` with the log started, and ends that with its error.
fn with_log(flags: &Flags, work: impl FnOnce(&Log) -> CliResult) -> ExitCode {
    let log = match log::start(config::log(flags)) {
        Ok(log) => log,
        Err(error) => return exit_code(Err(format!("cannot start the log: {error}").into())),
    };
    let Err(cause) = work(&log) else {
        return ExitCode::SUCCESS;
    };
    if flags.telemetry.log_json {
        for line in format!("{cause:#}").lines() {
            error!("{line}");
        }
    } else {
        log.print(&error_line(&*cause));
    }
    ExitCode::FAILURE
}
