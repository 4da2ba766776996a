//! Parsing a command line over the variables, and saying what is wrong with it.

use std::env;
use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, ArgAction, ArgMatches, Command};

use super::environment::read_environment;

/// A change that is made to each of a program's own flags.
pub(super) type Prepare = fn(Arg) -> Arg;

/// Parses `words` by the command that `build` makes. It ends the process after printing help, or a
/// usage error.
pub(super) fn matches(build: fn(Prepare) -> Command, words: &[OsString]) -> ArgMatches {
    let mut command = build(|flag| accept_boolean_value(read_environment(flag)));
    match command.try_get_matches_from_mut(words) {
        Ok(matches) => matches,
        // The plain definitions give help without `[=<BOOL>]`, and without the key.
        Err(error) if error.kind() == ErrorKind::DisplayHelp => build(|flag| flag)
            .try_get_matches_from(words)
            .err()
            .filter(|plain| plain.kind() == ErrorKind::DisplayHelp)
            .unwrap_or(error)
            .exit(),
        Err(error) => match plain_words(&error, &command) {
            Some(message) => command.error(ErrorKind::UnknownArgument, message).exit(),
            None => name_the_variable(error, &command).exit(),
        },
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

/// A message for a word that is not known, where clap's would mislead, or could show a key.
fn plain_words(error: &clap::Error, command: &Command) -> Option<String> {
    let word = match error.kind() {
        ErrorKind::InvalidSubcommand => error.get(ContextKind::InvalidSubcommand),
        ErrorKind::UnknownArgument => error.get(ContextKind::InvalidArg),
        _ => return None,
    };
    let word = word.map(ToString::to_string).unwrap_or_default();
    let is_camod = command.get_name() == "camod";
    Some(match word.as_str() {
        "serve" | "server" | "run" | "start" if is_camod => {
            format!(
                "camod serves when it is given no command, so leave `{word}` out: camod --key KEY --listen :8080"
            )
        }
        "--port" | "-p" | "--host" | "--bind" | "--address" | "--addr" if is_camod => {
            format!(
                "there is no {word}; give the host and the port together, as in --listen :8080 or --listen 127.0.0.1:8080"
            )
        }
        "sign" | "encode" | "decode" if is_camod => {
            "URLs are signed and read by url-tool: url-tool encode URL".into()
        }
        _ if word.starts_with("--") => return None,
        _ => {
            let tip = match (error.get(ContextKind::SuggestedSubcommand), word.as_str()) {
                (Some(similar), _) => format!("a similar command exists: {similar}"),
                (_, "true" | "false") => "a switch takes its value after an equals sign, as in --metrics=true".into(),
                _ if word.starts_with('-') => "a long flag has two dashes, and --help lists those that there are".into(),
                _ if is_camod && word.contains("://") => "to try a URL, use camod fetch URL; to load a list, --filter-ruleset URL".into(),
                _ => "a flag takes one value, so repeat it for each, and quote a value that has spaces".into(),
            };
            format!(
                "a word is neither a flag, a flag's value nor a command; it may be a key, so it is not shown\n\n  tip: {tip}"
            )
        }
    })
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
