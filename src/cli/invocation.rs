//! How camod was called: its flags, from each of their sources in turn.

use std::env;

use clap::error::ErrorKind;
use clap::{ArgMatches, FromArgMatches};

use super::flags::{CamodCommand, FetchFlags, Flags};
use super::{command, main_process, node_camo, parse};

/// The flags, and the matches that say where each came from. It ends the process after printing
/// help, or a usage error.
pub(super) fn read() -> (Flags, ArgMatches) {
    try_read().unwrap_or_else(|error| error.exit())
}

fn try_read() -> Result<(Flags, ArgMatches), clap::Error> {
    let mut words = Vec::from_iter(env::args_os());
    let mut matches = parse::matches(command::build, &words);
    if let Some(name @ ("fetch" | "healthcheck")) = matches.subcommand_name() {
        let theirs = main_process::adopt().unwrap_or_default();
        // Our own flags come later, and so win. `fetch` gets all of them on its side of the line.
        let subcommand = command::subcommand_index(&words).filter(|_| name == "fetch");
        let subcommand = subcommand.map(|index| words.remove(index));
        words.splice(1..1, subcommand.into_iter().chain(theirs));
        matches = parse::matches(command::build, &words);
    }
    let mut flags = match matches.subcommand_matches("fetch") {
        Some(own) => {
            matches = own.clone();
            let mut flags = Flags::from_arg_matches(&matches)?;
            flags.subcommand = Some(CamodCommand::Fetch(FetchFlags::from_arg_matches(&matches)?));
            flags
        }
        None => Flags::from_arg_matches(&matches)?,
    };
    if flags.version == 0
        && !matches!(
            matches.subcommand_name(),
            Some("check" | "report" | "robots")
        )
    {
        node_camo::apply(&mut flags, &matches)
            .map_err(|message| clap::Error::raw(ErrorKind::ValueValidation, message + "\n"))?;
    }
    Ok((flags, matches))
}
