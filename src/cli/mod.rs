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
mod start;
mod url_tool;
mod values;
mod warnings;

use std::process::ExitCode;

use crate::VERSION;
use flags::CamodCommand;
use output::{exit_code, print, verdict_code};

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
        (0, Some(CamodCommand::Validate)) => start::validate(&flags, &matches),
        (0, None) => start::serve(&flags, &matches),
    }
}

/// Runs `url-tool`.
pub fn url_tool() -> ExitCode {
    exit_code(url_tool::run())
}
