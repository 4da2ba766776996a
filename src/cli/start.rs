//! The start of the proxy, and `camod validate`, which takes the same steps but neither listens nor writes.

use std::process::ExitCode;
use std::sync::Arc;

use clap::ArgMatches;
use tracing::{error, info};

use super::flags::Flags;
use super::output::{CliResult, error_line, exit_code};
use super::{settings, warnings};
use crate::memory::{Memory, start_meter};
use crate::proxy::{Proxy, Resources};
use crate::robots::ledger::Ledger;
use crate::server::{self, Process};
use crate::signature::Keyring;
use crate::subscriptions::{self, RuleSources};
use crate::telemetry::{Log, log};
use crate::upstream::Pacer;

/// What a start reads before its slow step, which is the download of the lists.
struct Prepared {
    server: server::Settings,
    keys: Keyring,
    memory: Memory,
    sources: subscriptions::Settings,
}

pub(super) fn serve(flags: &Flags, matches: &ArgMatches) -> ExitCode {
    let process = Process::new();
    with_log(flags, |log| {
        let mut process = process?;
        let prepared = prepare(flags, matches, process.inherits_tls_socket())?;
        let Some(opened) = process.unless_stopped(|| RuleSources::open(prepared.sources))? else {
            return Ok(());
        };
        let rule_sources = Arc::new(opened?);
        let has_metrics_listener =
            prepared.server.listen.metrics.is_some() || process.inherits_metrics_socket();
        let resources = Resources {
            keys: prepared.keys,
            rules: settings::rules(Arc::clone(&rule_sources))?,
            capacity: process.capacity(),
            memory: prepared.memory,
            rules_charge: None,
            pacer: Some(Pacer::default()),
            has_metrics_listener,
            dropped_log_lines: Some(log.dropped_lines()),
        };
        let proxy = Proxy::new(settings::proxy(flags)?, resources)?;
        Ok(process.serve(prepared.server, proxy, rule_sources)?)
    })
}

pub(super) fn validate(flags: &Flags, matches: &ArgMatches) -> ExitCode {
    with_log(flags, |log| {
        let prepared = prepare(flags, matches, false)?;
        let rule_sources = RuleSources::open_dry(prepared.sources)?;
        let resources = Resources {
            keys: prepared.keys,
            rules: settings::rules(rule_sources.into())?,
            capacity: Process::claim_capacity()?.1,
            memory: prepared.memory,
            rules_charge: None,
            pacer: None,
            has_metrics_listener: prepared.server.listen.metrics.is_some(),
            dropped_log_lines: Some(log.dropped_lines()),
        };
        let mut settings = settings::proxy(flags)?;
        let ledger_file = settings.robots.ledger_file.take();
        Proxy::new(settings, resources)?;
        ledger_file.map(Ledger::check).transpose()?;
        prepared.server.listen.check()?;
        info!("camod would start with these settings");
        Ok(())
    })
}

fn prepare(flags: &Flags, matches: &ArgMatches, inherits_tls: bool) -> CliResult<Prepared> {
    warnings::warn_at_start(flags, matches);
    let server = settings::server(flags, inherits_tls)?;
    let keys = settings::keyring(&flags.keys)?;
    let memory = settings::memory(flags)?;
    start_meter(&memory)?;
    let sources = settings::rule_sources(&settings::rule_names(flags)?, flags, memory.clone());
    Ok(Prepared {
        server,
        keys,
        memory,
        sources,
    })
}

/// Runs `work` with the log started, and ends that with its error.
fn with_log(flags: &Flags, work: impl FnOnce(&Log) -> CliResult) -> ExitCode {
    let log = match log::start(settings::log(flags)) {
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
