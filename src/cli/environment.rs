//! Flags from the command line, then from `CAMOD_*`, then from `GOCAMO_*`.

use std::env;
use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, ArgAction, ArgMatches, Command, Parser};

/// The flags that go-camo has too. Only these read `GOCAMO_` variables.
const GO_CAMO_FLAGS: &[&str] = &[
    "allow-content-audio",
    "allow-content-video",
    "allow-credential-urls",
    "automaxprocs",
    "expose-server-version",
    "filter-ruleset",
    "header",
    "idletimeout",
    "listen",
    "log-json",
    "max-redirects",
    "max-size",
    "max-size-redirect",
    "metrics",
    "no-bk",
    "no-debug-vars",
    "no-fk",
    "no-log-ts",
    "prof",
    "quic",
    "readtimeout",
    "server-name",
    "socket-listen",
    "ssl-cert",
    "ssl-key",
    "ssl-listen",
    "timeout",
    "user-agent",
    "verbose",
];

/// The variables that a flag reads, the strongest first.
pub(super) fn variables(flag: &str) -> Vec<String> {
    let suffix = flag.to_uppercase().replace('-', "_");
    let go_camo = match flag {
        "help" | "version" => return Vec::new(),
        "key" => Some("HMAC"),
        "xfwd4" => Some("XFWD_FOR"),
        _ => GO_CAMO_FLAGS.contains(&flag).then_some(suffix.as_str()),
    };
    let go_camo = go_camo.map(|suffix| format!("GOCAMO_{suffix}"));
    [format!("CAMOD_{suffix}")]
        .into_iter()
        .chain(go_camo)
        .collect()
}

/// Ends the process after printing help, or a usage error.
pub(super) fn parse<Flags: Parser>(words: Vec<OsString>) -> (Flags, ArgMatches) {
    let mut command = Flags::command()
        .mut_args(read_environment)
        .mut_args(accept_boolean_value);
    let parsed = command.try_get_matches_from_mut(&words);
    match parsed.and_then(|matches| Ok((Flags::from_arg_matches(&matches)?, matches))) {
        Ok(parsed) => parsed,
        Err(error) if error.kind() == ErrorKind::DisplayHelp => {
            // The plain definitions give help without `[=<BOOL>]`, and without the key.
            hide_what_a_command_ignores(Flags::command())
                .try_get_matches_from(&words)
                .err()
                .filter(|plain| plain.kind() == ErrorKind::DisplayHelp)
                .unwrap_or(error)
                .exit()
        }
        Err(error) if is_about_a_stray_word(&error) => {
            let message = "a word is neither a flag, a flag's value nor a command; it may be a key, so it is not shown";
            command.error(ErrorKind::UnknownArgument, message).exit()
        }
        Err(error) => name_the_variable(error, &command).exit(),
    }
}

/// Hides from each subcommand's help the global flags that it ignores. clap shows a global flag
/// everywhere, unless the subcommand has its own of that name.
fn hide_what_a_command_ignores(command: Command) -> Command {
    let shared = command.get_arguments().filter(|flag| flag.is_global_set());
    let shared = Vec::from_iter(shared.cloned());
    command.mut_subcommands(|subcommand| {
        let is_ignored =
            |flag: &&Arg| only_command_of(flag).is_some_and(|name| name != subcommand.get_name());
        let hidden = Vec::from_iter(shared.iter().filter(is_ignored));
        subcommand.args(hidden.into_iter().map(|flag| flag.clone().hide(true)))
    })
}

/// The one subcommand that uses a global flag, if the others ignore it.
pub(super) fn only_command_of(flag: &Arg) -> Option<&'static str> {
    match flag.get_long()? {
        "listen" | "socket-listen" | "ssl-listen" => Some("healthcheck"),
        "allow-network" | "deny-network" | "nat64-prefix" | "allow-credential-urls" => {
            Some("check")
        }
        _ => None,
    }
}

fn read_environment(flag: Arg) -> Arg {
    let is_set = |name: &String| env::var_os(name).is_some_and(|value| !value.is_empty());
    match flag
        .get_long()
        .map(variables)
        .into_iter()
        .flatten()
        .find(is_set)
    {
        Some(name) => flag.env(name).hide_env(true),
        None => flag,
    }
}

/// Lets a boolean flag take a value, as in go-camo's `--flag=false`. That also lets the command
/// line overrule a variable.
pub(super) fn accept_boolean_value(flag: Arg) -> Arg {
    if !matches!(flag.get_action(), ArgAction::SetTrue) {
        return flag;
    }
    flag.action(ArgAction::Set)
        .value_parser(super::values::boolean)
        .value_name("BOOL")
        .num_args(0..=1)
        .require_equals(true)
        .default_value("false")
        .default_missing_value("true")
}

fn is_about_a_stray_word(error: &clap::Error) -> bool {
    let is_flag = |word: &ContextValue| word.to_string().starts_with("--");
    match error.kind() {
        ErrorKind::InvalidSubcommand => true,
        ErrorKind::UnknownArgument => !error.get(ContextKind::InvalidArg).is_some_and(is_flag),
        _ => false,
    }
}

/// Adds to an error the variable that its bad value came from, or the operator would look for it on
/// the command line.
fn name_the_variable(mut error: clap::Error, command: &Command) -> clap::Error {
    let shown = |kind| error.get(kind).map(ToString::to_string);
    let (flag, value) = (
        shown(ContextKind::InvalidArg),
        shown(ContextKind::InvalidValue),
    );
    let culprit = command
        .get_arguments()
        .find(|candidate| Some(candidate.to_string()) == flag);
    let holds_value = |name: &_| {
        env::var(name).is_ok_and(|held| value.as_ref().is_some_and(|v| held.contains(v)))
    };
    if let Some(name) = culprit.and_then(Arg::get_env).filter(holds_value) {
        let tip = format!("the value comes from {}", name.display());
        error.insert(
            ContextKind::Suggested,
            ContextValue::StyledStrs(vec![tip.into()]),
        );
    }
    error
}
