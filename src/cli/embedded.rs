//! A proxy inside another program, set up by the flags that mean something there.

use std::ffi::OsString;
use std::sync::Arc;

use clap::parser::ValueSource;
use clap::{Arg, CommandFactory, FromArgMatches};

use super::flags::{self, Flags};
use super::settings::{self, Surroundings};
use super::{Outcome, environment};
use crate::capacity::Capacity;
use crate::keyring::Keyring;
use crate::live::Live;
use crate::proxy::Proxy;
use crate::rules::Ruleset;
use crate::signature::Key;

/// Any other flag would be ignored, so it is refused.
const USABLE_GROUPS: [&str; 4] = [flags::CONTENT, flags::ORIGINS, flags::CACHE, flags::ROBOTS];
const USABLE_FLAGS: [&str; 9] = [
    "access-log",
    "explain-errors",
    "expose-server-version",
    "header",
    "max-requests",
    "max-size",
    "metrics",
    "no-debug-vars",
    "server-name",
];

pub(crate) fn proxy(
    key: Key,
    rules: Arc<Ruleset>,
    words: impl Iterator<Item = OsString>,
) -> Outcome<Proxy> {
    let surroundings = Surroundings {
        keys: Keyring::load(Some(key), None)?,
        rules: Live::fixed(rules),
        capacity: Capacity::of(rlimit::Resource::NOFILE.get_soft()?, 1),
        metrics_apart: false,
        dropped_log_lines: None,
    };
    settings::proxy(&parse(words)?, surroundings)
}

fn parse(words: impl Iterator<Item = OsString>) -> Outcome<Flags> {
    let mut command = Flags::command()
        .no_binary_name(true)
        .disable_help_subcommand(true)
        .mut_arg("help", |help| help.action(clap::ArgAction::SetTrue))
        .mut_args(environment::accept_boolean_value);
    let matches = command.try_get_matches_from_mut(words).map_err(|error| {
        let text = error.to_string();
        let first_line = text.lines().next().unwrap_or_default();
        first_line.trim_start_matches("error: ").to_owned()
    })?;
    let is_given = |flag: &&Arg| {
        matches.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine)
    };
    let mut given = command.get_arguments().filter(is_given);
    let unusable = given.find(|flag| !is_usable(flag)).and_then(Arg::get_long);
    let unusable = unusable.map(|name| format!("--{name}"));
    match unusable.as_deref().or(matches.subcommand_name()) {
        Some(word) => Err(format!("{word} is for the camod binary, not for a service").into()),
        None => Ok(Flags::from_arg_matches(&matches)?),
    }
}

fn is_usable(flag: &Arg) -> bool {
    USABLE_GROUPS.contains(&flag.get_help_heading().unwrap_or_default())
        || USABLE_FLAGS.contains(&flag.get_long().unwrap_or_default())
}
