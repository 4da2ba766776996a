//! Warnings about settings that are valid, but most likely not what the operator meant.

use std::env;

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, CommandFactory};
use tracing::warn;

use super::flags::Flags;
use super::{environment, node_camo};

/// Warns of the mistakes that bear on which images are served.
pub(super) fn warn_of_settings(flags: &Flags, matches: &ArgMatches) {
    if let Some(key) = &flags.keys.key {
        let bytes = key.as_encoded_bytes();
        for (place, byte) in [("starts with", bytes.first()), ("ends in", bytes.last())] {
            let what = match byte {
                Some(b'\n' | b'\r') => "a newline",
                Some(b' ' | b'\t') => "a space",
                _ => continue,
            };
            warn!(
                "the key {place} {what}; it is used as it is, so the site must sign with that too"
            );
        }
    }
    if environment::value(node_camo::KEY_VARIABLE).is_some_and(|key| flags.keys.key != Some(key)) {
        warn!("CAMO_KEY and node camo's other variables are ignored, since another key is set");
    }
    let command = Flags::command();
    for flag in command.get_arguments() {
        let is_given =
            matches.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine);
        for warning in about_overruled(flag.get_long().unwrap_or_default(), is_given) {
            warn!("{warning}");
        }
    }
    let known = Vec::from_iter(
        command
            .get_arguments()
            .filter_map(Arg::get_long)
            .map(environment::variables),
    );
    for (name, value) in env::vars_os().filter(|(_, value)| !value.is_empty()) {
        let name = name.to_string_lossy();
        if !is_from_kubernetes(&name, &value.to_string_lossy())
            && let Some(nearest) = nearest_known(&name, &known)
        {
            warn!(
                "the variable {name} is unknown, and is ignored; the nearest known one is {nearest}"
            );
        }
    }
}

/// A warning for each variable of a flag that is set, and loses to another or to the flag itself.
/// `CAMOD_` ones are meant to lose, but not that of the rules, which a flag seems to add to.
pub(super) fn about_overruled(flag: &str, is_given: bool) -> Vec<String> {
    let mut set = environment::variables(flag);
    set.retain(|name| environment::value(name).is_some());
    let mut sources = is_given.then(|| format!("--{flag}")).into_iter().chain(set);
    let (winner, is_of_rules) = (sources.next().unwrap_or_default(), flag == "filter-ruleset");
    let advice = match is_of_rules {
        true if is_given => ", and so are its rules; to keep them, repeat the flag for each",
        true => ", and so are its rules; to keep them, add them to that, after a comma",
        false => "",
    };
    let losers = sources.filter(|name| is_of_rules || name.starts_with("GOCAMO_"));
    Vec::from_iter(losers.map(|name| format!("{name} is overruled by {winner}{advice}")))
}

/// Warns of those, and of the mistakes that only a running proxy has.
pub(super) fn warn_at_start(flags: &Flags, matches: &ArgMatches) {
    warn_of_settings(flags, matches);
    if flags.process.prof {
        warn!("--prof does nothing: docs/performance.md tells how to profile camod");
    }
    if flags.listen.is_none() && env::var_os("GOCAMO_LISTEN").is_some() {
        warn!("an empty GOCAMO_LISTEN counts as unset: to turn plain HTTP off, pass --listen=");
    }
    if flags.cache.cache_size == 0 && !flags.cache.cache_stale.is_zero() {
        warn!("--cache-stale does nothing without a cache: set --cache-size");
    }
}

/// The variable that was probably meant, if `name` has one of our prefixes and is unknown. `known`
/// has the variables of each flag.
fn nearest_known<'a>(name: &str, known: &'a [Vec<String>]) -> Option<&'a str> {
    let suffix = |name: &str| {
        Some(
            name.strip_prefix("CAMOD_")
                .or(name.strip_prefix("GOCAMO_"))?
                .to_uppercase(),
        )
    };
    let typed = match suffix(name)? {
        _ if known.iter().flatten().any(|known| known == name) => return None,
        typed if matches!(&*typed, "PORT" | "HOST" | "BIND" | "ADDRESS") => "LISTEN".into(),
        typed if typed.contains("SECRET") => "KEY".into(),
        typed => typed,
    };
    let likeness = |names: &Vec<String>| {
        let each = names.iter().filter_map(|name| suffix(name)).map(|known| {
            strsim::normalized_damerau_levenshtein(&typed, &known)
                + strsim::jaro_winkler(&typed, &known)
        });
        each.fold(0.0, f64::max)
    };
    let nearest = known
        .iter()
        .max_by(|one, other| likeness(one).total_cmp(&likeness(other)))?;
    nearest.first().map(String::as_str)
}

/// Whether Kubernetes sets this for a Service whose name starts with ours, as Docker's links do too.
fn is_from_kubernetes(name: &str, value: &str) -> bool {
    let has_number = |rest: &str| rest.starts_with(|c: char| c.is_ascii_digit());
    let is_a_service = |service| env::var_os(format!("{service}_SERVICE_HOST")).is_some();
    name.ends_with("_SERVICE_HOST")
        || name.contains("_SERVICE_PORT")
        || name.split("_PORT_").skip(1).any(has_number)
        || name
            .strip_suffix("_PORT")
            .is_some_and(|service| value.contains("://") || is_a_service(service))
}
