//! The flags of an embedded proxy: those of the binary that mean something inside another program.

use clap::parser::ValueSource;
use clap::{Arg, CommandFactory, FromArgMatches};

use super::flags::Flags;
use super::output::CliResult;
use super::{parse, settings};
use crate::memory::Memory;
use crate::proxy;

/// The flags that an embedded proxy takes. Any other would do nothing, so it is refused. Once
/// listed, a flag is API.
const USABLE_FLAGS: &str = "\
    access-log allow-content-audio allow-content-video allow-credential-urls allow-network \
    cache-max-object cache-min-ttl cache-size cache-stale default-max-age deny-network \
    explain-errors expose-server-version fallback-image header max-redirects max-requests max-size \
    max-size-redirect memory metrics nat64-prefix no-bk no-debug-vars no-sniff path-prefix \
    robot-ban robot-challenge robot-challenge-delay robot-db robot-exception robot-restrict \
    robot-rules server-name sites timeout transfer-timeout trusted-proxy user-agent xfwd4";

pub(crate) fn settings(words: &[&str]) -> CliResult<(proxy::Settings, Memory)> {
    let flags = flags(words)?;
    Ok((settings::proxy(&flags)?, settings::memory(&flags)?))
}

fn flags(words: &[&str]) -> CliResult<Flags> {
    let mut command = Flags::command()
        .no_binary_name(true)
        .disable_help_subcommand(true)
        .mut_arg("help", |help| help.action(clap::ArgAction::SetTrue))
        .mut_args(parse::accept_boolean_value);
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
    let mut usable = USABLE_FLAGS.split_whitespace();
    usable.any(|name| flag.get_long() == Some(name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usable_flag_exists() {
        let command = Flags::command();
        let found = command.get_arguments().filter(|flag| is_usable(flag));
        assert_eq!(found.count(), USABLE_FLAGS.split_whitespace().count());
    }
}
