//! The grammar of a command line: which flags each subcommand takes, and what is said of a mistake.

use std::env;
use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, ArgMatches, Command, CommandFactory};

use super::environment::read_environment;
use crate::config::flags::Flags;
use crate::config::values::accept_boolean_value;

/// What `camod -h` prints. It fits a screen of 80 by 24.
const SHORT_HELP: &str = "\
An image proxy for signed URLs. A key is all that it needs.

Usage: camod --key-file FILE [FLAG...]    Serve
       camod COMMAND [FLAG...]

Flags that you may need:
  --key-file FILE             The secret that URLs are signed with
  --listen HOST:PORT          Serve HTTP here, by default on 0.0.0.0:8080
  --allow-content-video       Serve video too
  --filter-ruleset FILE       Rules, or a block list's file or URL; repeatable
  --metrics-listen HOST:PORT  Serve /metrics and PURGE at a private address
  --access-log                Log each request

Commands:
  fetch URL    Fetch one image, and say why if it would not be served
  validate     Tell whether camod would start with these flags
  check URL    Print what the rules make of a URL
  report FILE  Read a log, and print what fails and what costs the most
  healthcheck  Ask the running camod whether it is well
  robots       Print the robots in a ledger

`camod --help` has every flag, and `camod COMMAND --help` those of a command.
";

/// A change that is made to each of a program's own flags.
pub(super) type Prepare = fn(Arg) -> Arg;

/// The command, in which `fetch` and `validate` have all of the proxy's flags.
pub(super) fn build(prepare: Prepare) -> Command {
    let command = Flags::command().mut_args(prepare);
    let flags: Vec<Arg> = command.get_arguments().cloned().collect();
    command.mut_subcommands(|subcommand| {
        let name = subcommand.get_name().to_owned();
        // clap shows a global flag everywhere, unless the subcommand has its own of that name.
        let taken = flags
            .iter()
            .filter(|flag| takes_all_flags(&name) || flag.is_global_set());
        subcommand.args(taken.map(|flag| flag.clone().hide(!matters_to(&name, flag))))
    })
}

pub(super) fn takes_all_flags(subcommand: &str) -> bool {
    matches!(subcommand, "fetch" | "validate")
}

/// Whether one of the proxy's flags changes what a subcommand does.
pub(super) fn matters_to(subcommand: &str, flag: &Arg) -> bool {
    let names = match subcommand {
        "validate" => "key key-file filter-ruleset sites list-dir",
        "healthcheck" => "listen socket-listen ssl-listen",
        "check" => "allow-network deny-network nat64-prefix allow-credential-urls list-dir",
        "fetch" => {
            "allow-network deny-network nat64-prefix allow-credential-urls list-dir key key-file \
             filter-ruleset max-size sites allow-content-video allow-content-audio no-sniff timeout \
             transfer-timeout max-redirects user-agent server-name path-prefix"
        }
        _ => "",
    };
    let long = flag.get_long().unwrap_or_default();
    long == "help" || names.split_whitespace().any(|name| name == long)
}

/// The index of the subcommand among a command line's words. A flag's value may have the same name.
pub(super) fn subcommand_index(words: &[OsString]) -> Option<usize> {
    let command = Flags::command().mut_args(accept_boolean_value);
    for (index, word) in words.iter().enumerate().skip(1) {
        let before = words.iter().take(index);
        if command.find_subcommand(word).is_some()
            && command.clone().try_get_matches_from(before).is_ok()
        {
            return Some(index);
        }
    }
    None
}

/// Parses `words` over the variables, by the command that `build` makes. It ends the process after
/// printing help, or a usage error.
pub(super) fn parse(build: fn(Prepare) -> Command, words: &[OsString]) -> ArgMatches {
    let mut command = build(|flag| accept_boolean_value(read_environment(flag)));
    let error = match command.try_get_matches_from_mut(words) {
        Ok(matches) => return matches,
        Err(error) => error,
    };
    if error.kind() == ErrorKind::DisplayHelp {
        // The plain definitions give help without `[=<BOOL>]`, and without the key.
        if command.get_name() == "camod" {
            exit_for_help(with_short_help(build(|flag| flag)), words);
            // Only these can read a switch with a value, such as `--no-fk=false`.
            exit_for_help(with_short_help(build(accept_boolean_value)), words);
        }
        exit_for_help(build(|flag| flag), words);
    }
    match explain_unknown_word(&error, &command) {
        Some(message) => command.error(ErrorKind::UnknownArgument, message).exit(),
        None => name_the_variable(error, &command).exit(),
    }
}

/// Prints help and ends the process, if the words ask this command for that.
fn exit_for_help(command: Command, words: &[OsString]) {
    if let Err(help) = command.try_get_matches_from(words)
        && help.kind() == ErrorKind::DisplayHelp
    {
        help.exit();
    }
}

/// The command, which now knows `-h` and neither `--help` nor `help`.
fn with_short_help(command: Command) -> Command {
    command
        .override_help(SHORT_HELP)
        .disable_help_subcommand(true)
        .mut_arg("help", |help| help.long(None))
}

/// A message for a word that is not known, where clap's would mislead, or could show a key.
fn explain_unknown_word(error: &clap::Error, command: &Command) -> Option<String> {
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
    if let Some(shown_flag) = shown(ContextKind::InvalidArg)
        && let Some(bad_value) = shown(ContextKind::InvalidValue)
        && let Some(flag) = command
            .get_arguments()
            .find(|flag| flag.to_string() == shown_flag)
        && let Some(name) = flag.get_env()
        && env::var(name).is_ok_and(|held| held.contains(&bad_value))
    {
        let tip = format!("the value comes from {}", name.display());
        error.insert(
            ContextKind::Suggested,
            ContextValue::StyledStrs(vec![tip.into()]),
        );
    }
    error
}
