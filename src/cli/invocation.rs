//! How camod was called: its flags, from each of their sources in turn.

use std::env;
use std::fmt::Display;
use std::str::FromStr;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{ArgMatches, CommandFactory, FromArgMatches};

use super::flags::Flags;
use super::{command, environment, main_process, node_camo, parse};

/// The flags, and the matches that say where each came from. It ends the process after printing
/// help, or a usage error.
pub(super) fn read() -> (Flags, ArgMatches) {
    try_read().unwrap_or_else(|error| error.exit())
}

fn try_read() -> Result<(Flags, ArgMatches), clap::Error> {
    let mut words = Vec::from_iter(env::args_os());
    let mut matches = parse::matches(command::build, &words);
    if let Some(name @ ("fetch" | "validate" | "healthcheck")) = matches.subcommand_name() {
        let theirs = main_process::adopt().unwrap_or_default();
        // Our own flags come later, and so win. A subcommand that takes all gets them on its side of the line.
        let subcommand =
            command::subcommand_index(&words).filter(|_| command::takes_all_flags(name));
        let subcommand = subcommand.map(|index| words.remove(index));
        words.splice(1..1, subcommand.into_iter().chain(theirs));
        matches = parse::matches(command::build, &words);
    }
    let mut flags = Flags::from_arg_matches(&matches)?;
    if let Some((name, own)) = matches.subcommand()
        && command::takes_all_flags(name)
    {
        matches = own.clone();
        let subcommand = flags.subcommand;
        flags = Flags::from_arg_matches(&matches)?;
        flags.subcommand = subcommand;
    }
    let subcommand = matches.subcommand_name();
    if flags.version > 0 || matches!(subcommand, Some("report" | "robots")) {
        return Ok((flags, matches));
    }
    let usage_error = |message| clap::Error::raw(ErrorKind::ValueValidation, message + "\n");
    refuse_unknown_variables().map_err(usage_error)?;
    add_refusals(&mut flags, &matches).map_err(usage_error)?;
    if subcommand != Some("check") {
        node_camo::apply(&mut flags, &matches).map_err(usage_error)?;
    }
    Ok((flags, matches))
}

fn refuse_unknown_variables() -> Result<(), String> {
    let unknown = environment::unknown_variables(&Flags::command());
    let ours = unknown.iter().filter(|variable| variable.is_ours());
    let lines: Vec<_> = ours.map(ToString::to_string).collect();
    if lines.is_empty() {
        return Ok(());
    }
    Err(lines.join("\n"))
}

/// Keeps what a variable refuses when its flag refuses more.
fn add_refusals(flags: &mut Flags, matches: &ArgMatches) -> Result<(), String> {
    add_variable(&mut flags.origins.deny_network, "deny-network", matches)?;
    add_variable(&mut flags.origins.nat64_prefix, "nat64-prefix", matches)?;
    add_variable(&mut flags.robots.robot_restrict, "robot-restrict", matches)
}

fn add_variable<T>(values: &mut Vec<T>, flag: &str, matches: &ArgMatches) -> Result<(), String>
where
    T: FromStr<Err: Display>,
{
    if matches.value_source(&flag.replace('-', "_")) != Some(ValueSource::CommandLine) {
        return Ok(());
    }
    for name in environment::variables(flag) {
        let list = environment::value(&name).unwrap_or_default();
        for text in list.to_string_lossy().split_terminator(',') {
            let parsed = text.parse();
            values.push(parsed.map_err(|cause| format!("invalid value in {name}: {cause}"))?);
        }
    }
    Ok(())
}
