//! camod's whole command: which of the proxy's flags each subcommand takes, and shows in its help.

use std::ffi::OsString;

use clap::{Arg, Command, CommandFactory};

use super::flags::Flags;
use super::parse::{self, Prepare};

/// The command, in which `fetch` and `validate` have all of the proxy's flags.
pub(super) fn build(prepare: Prepare) -> Command {
    let command = Flags::command().mut_args(prepare);
    let flags = Vec::from_iter(command.get_arguments().cloned());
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
    match flag.get_long().unwrap_or_default() {
        "help" => true,
        "key" | "key-file" | "filter-ruleset" | "sites" | "list-dir"
            if subcommand == "validate" =>
        {
            true
        }
        "listen" | "socket-listen" | "ssl-listen" => subcommand == "healthcheck",
        "allow-network"
        | "deny-network"
        | "nat64-prefix"
        | "allow-credential-urls"
        | "list-dir" => {
            matches!(subcommand, "check" | "fetch")
        }
        "key"
        | "key-file"
        | "filter-ruleset"
        | "max-size"
        | "sites"
        | "allow-content-video"
        | "allow-content-audio"
        | "no-sniff"
        | "timeout"
        | "transfer-timeout"
        | "max-redirects"
        | "user-agent"
        | "server-name"
        | "path-prefix" => subcommand == "fetch",
        _ => false,
    }
}

/// The index of the subcommand among a command line's words. A flag's value may have the same name.
pub(super) fn subcommand_index(words: &[OsString]) -> Option<usize> {
    let command = Flags::command().mut_args(parse::accept_boolean_value);
    let is_subcommand = |&(index, word): &(usize, &OsString)| {
        command.find_subcommand(word).is_some()
            && command
                .clone()
                .try_get_matches_from(words.iter().take(index))
                .is_ok()
    };
    Some(words.iter().enumerate().skip(1).find(is_subcommand)?.0)
}
