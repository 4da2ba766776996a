//! How camod was called: its flags, from each of their sources in turn.
//!
//! In a container, `healthcheck`, `fetch` and `validate` also take on the settings of the camod that
//! is its main process.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use clap::error::ErrorKind;
use clap::{ArgMatches, FromArgMatches};

use super::{command, environment, node_camo};
use crate::config::flags::Flags;

/// The flags, and the matches that say where each came from. It ends the process after printing
/// help, or a usage error.
pub(super) fn read() -> (Flags, ArgMatches) {
    try_read().unwrap_or_else(|error| error.exit())
}

fn try_read() -> Result<(Flags, ArgMatches), clap::Error> {
    let mut words: Vec<OsString> = env::args_os().collect();
    let mut matches = command::parse(command::build, &words);
    if let Some(name @ ("fetch" | "validate" | "healthcheck")) = matches.subcommand_name() {
        // Our own flags come later, and so win.
        let mut inserted = adopt_main_process().unwrap_or_default();
        // A subcommand that takes all flags gets them on its side of the line.
        if command::takes_all_flags(name)
            && let Some(index) = command::subcommand_index(&words)
        {
            inserted.insert(0, words.remove(index));
        }
        words.splice(1..1, inserted);
        matches = command::parse(command::build, &words);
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
    environment::refuse_unknown_variables().map_err(usage_error)?;
    environment::add_refusals(&mut flags, &matches).map_err(usage_error)?;
    if subcommand != Some("check") {
        node_camo::apply(&mut flags, &matches).map_err(usage_error)?;
    }
    Ok((flags, matches))
}

/// The flags of the main process, if that is a camod which serves.
///
/// An entry script may have given it variables that the container does not have. This program then
/// starts again with them, since a process cannot safely set its own.
fn adopt_main_process() -> Option<Vec<OsString>> {
    let flags = flags_of_camod(&fs::read("/proc/1/cmdline").ok()?)?;
    let environment = fs::read("/proc/1/environ").unwrap_or_default();
    let missing: Vec<_> = settings_in(&environment)
        .filter(|(name, _)| env::var_os(name).is_none())
        .collect();
    if !missing.is_empty() {
        // It returns only if it fails, and then the flags alone must do.
        let _ = Command::new("/proc/self/exe")
            .arg0("camod")
            .args(env::args_os().skip(1))
            .envs(missing)
            .exec();
    }
    Some(flags)
}

/// The variables that camod reads. No other is taken, since the main process may be another user's.
fn settings_in(environment: &[u8]) -> impl Iterator<Item = (&str, &OsStr)> {
    environment.split(|&byte| byte == 0).filter_map(|pair| {
        let mut parts = pair.splitn(2, |&byte| byte == b'=');
        let name = str::from_utf8(parts.next()?).ok()?;
        let is_ours = ["CAMOD_", "GOCAMO_", "CAMO_", "SSL_CERT_"]
            .iter()
            .any(|start| name.starts_with(start))
            || ["PORT", "HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY"]
                .iter()
                .any(|known| name.eq_ignore_ascii_case(known));
        is_ours.then_some((name, OsStr::from_bytes(parts.next()?)))
    })
}

/// The flags in the command line of a camod that serves. An init such as tini may stand before it.
fn flags_of_camod(command_line: &[u8]) -> Option<Vec<OsString>> {
    let words: Vec<&OsStr> = command_line
        .strip_suffix(b"\0")?
        .split(|&byte| byte == 0)
        .map(OsStr::from_bytes)
        .collect();
    let is_camod = |word: &OsStr| {
        Path::new(word)
            .file_name()
            .is_some_and(|name| name == "camod" || name == "go-camo")
    };
    let command = match words.as_slice() {
        [program, ..] if is_camod(program) => &words[..],
        [_, dashes, command @ ..] if *dashes == "--" && is_camod(command.first()?) => command,
        _ => return None,
    };
    let mut words: Vec<OsString> = command.iter().map(OsString::from).collect();
    if command::subcommand_index(&words).is_some() {
        return None;
    }
    Some(words.split_off(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_flags_of_a_containers_main_process() {
        for (command_line, wanted) in [
            ("/bin/go-camo\0--listen\0\0-v\0", Some("--listen||-v")),
            ("/sbin/tini\0--\0camod\0--listen=:1\0", Some("--listen=:1")),
            ("/sbin/init\0--unit\0camod\0", None),
            ("camod\0healthcheck\0", None),
            ("camod\0--no-fk=false\0fetch\0http://a.test/\0", None),
            ("camod\0--key\0fetch\0", Some("--key|fetch")),
            ("", None),
        ] {
            let found =
                flags_of_camod(command_line.as_bytes()).map(|words| words.join("|".as_ref()));
            assert_eq!(found, wanted.map(OsString::from));
        }
    }

    #[test]
    fn takes_only_the_variables_that_camod_reads() {
        let found = settings_in(b"LD_PRELOAD=a\0CAMOD_KEY=b=c\0https_proxy=d\0CAMO_KEY\0PATH=e\0");
        assert_eq!(
            found.collect::<Vec<_>>(),
            [("CAMOD_KEY", "b=c".as_ref()), ("https_proxy", "d".as_ref())]
        );
    }
}
