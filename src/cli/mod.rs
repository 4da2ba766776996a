//! The two programs. This module is public for their `main` alone, and is not API.

mod check;
mod command;
pub(crate) mod embedded;
mod environment;
mod fetch;
mod flags;
mod healthcheck;
mod invocation;
mod main_process;
#[cfg(test)]
mod manuals;
mod node_camo;
mod output;
mod parse;
pub(crate) mod report;
mod robot_report;
mod settings;
mod url_tool;
mod values;
mod warnings;

use std::process::ExitCode;
use std::sync::Arc;

use clap::ArgMatches;
use tracing::error;

use crate::VERSION;
use crate::memory::start_meter;
use crate::proxy::{Proxy, Resources};
use crate::server::Process;
use crate::subscriptions::RuleSources;
use crate::telemetry::{Log, log};
use crate::upstream::Pacer;
use flags::{CamodCommand, Flags};
use output::{CliResult, error_line, exit_code, print, verdict_code};

const LICENCE: &str = include_str!("../../LICENSE");

/// Runs `camod`.
pub fn camod() -> ExitCode {
    let (flags, matches) = invocation::read();
    match (flags.version, &flags.subcommand) {
        (1, _) => exit_code(print(format_args!("camod {VERSION}\n"))),
        (2.., _) => exit_code(print(format_args!("camod {VERSION}\n\n{LICENCE}"))),
        (0, Some(CamodCommand::Fetch(subcommand))) => {
            verdict_code(fetch::run(&flags, subcommand, &matches))
        }
        (0, Some(CamodCommand::Healthcheck)) => exit_code(healthcheck::run(&flags)),
        (0, Some(CamodCommand::Check(subcommand))) => verdict_code(check::run(&flags, subcommand)),
        (0, Some(CamodCommand::Report(subcommand))) => exit_code(report::run(subcommand)),
        (0, Some(CamodCommand::Robots(subcommand))) => {
            exit_code(robot_report::run(subcommand, &flags.robots))
        }
        (0, None) => serve(&flags, &matches),
    }
}

/// Runs `url-tool`.
pub fn url_tool() -> ExitCode {
    exit_code(url_tool::run())
}

fn serve(flags: &Flags, matches: &ArgMatches) -> ExitCode {
    let process = Process::new();
    let log = match log::start(settings::log(flags)) {
        Ok(log) => log,
        Err(error) => return exit_code(Err(format!("cannot start the log: {error}").into())),
    };
    let outcome = process
        .map_err(Box::from)
        .and_then(|process| run_proxy(process, flags, matches, &log));
    match outcome {
        Ok(()) => return ExitCode::SUCCESS,
        Err(cause) if flags.telemetry.log_json => format!("{cause:#}")
            .lines()
            .for_each(|line| error!("{line}")),
        Err(cause) => log.print(&error_line(&*cause)),
    }
    ExitCode::FAILURE
}

fn run_proxy(mut process: Process, flags: &Flags, matches: &ArgMatches, log: &Log) -> CliResult {
    warnings::warn_at_start(flags, matches);
    let server = settings::server(flags, process.inherits_tls_socket())?;
    let keys = settings::keyring(&flags.keys)?;
    let memory = settings::memory(flags)?;
    start_meter(&memory)?;
    let sources = settings::rule_sources(&settings::rule_names(flags)?, flags, memory.clone());
    let Some(opened) = process.unless_stopped(move || RuleSources::open(sources))? else {
        return Ok(());
    };
    let rule_sources = Arc::new(opened?);
    let resources = Resources {
        keys,
        rules: settings::rules(Arc::clone(&rule_sources))?,
        capacity: process.capacity(),
        memory,
        rules_charge: None,
        pacer: Some(Pacer::default()),
        has_metrics_listener: server.listen.metrics.is_some() || process.inherits_metrics_socket(),
        dropped_log_lines: Some(log.dropped_lines()),
    };
    let proxy = Proxy::new(settings::proxy(flags)?, resources)?;
    Ok(process.serve(server, proxy, rule_sources)?)
}
