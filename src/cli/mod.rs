//! The two programs. This module is public for their `main` alone, and is not API.

mod check;
mod command;
mod environment;
mod fetch;
mod healthcheck;
mod invocation;
#[cfg(test)]
mod manuals;
mod node_camo;
mod output;
pub(crate) mod report;
mod robot_report;
mod start;
mod url_tool;

use std::process::ExitCode;

use crate::VERSION;
use crate::config::flags::CamodCommand;
use output::{exit_code, print, verdict_code};

const LICENCE: &str = include_str!("../../LICENSE");

/// Runs `camod`.
pub fn camod() -> ExitCode {
    let (flags, matches) = invocation::read();
    match flags.version {
        0 => {}
        1 => return exit_code(print(format_args!("camod {VERSION}\n"))),
        _ => return exit_code(print(format_args!("camod {VERSION}\n\n{LICENCE}"))),
    }
    match &flags.subcommand {
        None => start::serve(&flags, &matches),
        Some(CamodCommand::Validate) => start::validate(&flags, &matches),
        Some(CamodCommand::Fetch(own)) => verdict_code(fetch::run(&flags, own, &matches)),
        Some(CamodCommand::Check(own)) => verdict_code(check::run(&flags, own)),
        Some(CamodCommand::Healthcheck) => exit_code(healthcheck::run(&flags)),
        Some(CamodCommand::Report(own)) => exit_code(report::run(own)),
        Some(CamodCommand::Robots(own)) => exit_code(robot_report::run(own, &flags.robots)),
    }
}

/// Runs `url-tool`.
pub fn url_tool() -> ExitCode {
    exit_code(url_tool::run())
}
