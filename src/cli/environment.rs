//! The variables that each flag reads, `CAMOD_*` and then `GOCAMO_*`, and those that none does.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fmt::{self, Display};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, CommandFactory};
use tracing::warn;

use super::node_camo;
use crate::config::flags::Flags;
use crate::rules::RuleFile;
use crate::util::Printable;

/// The flag that reads its variables itself, since all of them count.
const RULES_FLAG: &str = "filter-ruleset";

/// The flags that go-camo has too. Only these read `GOCAMO_` variables.
const GO_CAMO_FLAGS: &str = "\
    allow-content-audio allow-content-video allow-credential-urls automaxprocs expose-server-version \
    filter-ruleset header idletimeout listen log-json max-redirects max-size max-size-redirect metrics \
    no-bk no-debug-vars no-fk no-log-ts prof quic readtimeout server-name socket-listen ssl-cert ssl-key \
    ssl-listen timeout user-agent verbose";

/// The variables that a flag reads, the strongest first.
pub(super) fn variables(flag: &str) -> Vec<String> {
    let suffix = flag.to_uppercase().replace('-', "_");
    let ours = format!("CAMOD_{suffix}");
    match flag {
        "help" | "version" => Vec::new(),
        "key" => vec![ours, "GOCAMO_HMAC".into()],
        "xfwd4" => vec![ours, "GOCAMO_XFWD_FOR".into()],
        _ if GO_CAMO_FLAGS.split_whitespace().any(|name| name == flag) => {
            vec![ours, format!("GOCAMO_{suffix}")]
        }
        _ => vec![ours],
    }
}

/// The value of a variable. An empty one counts as unset.
pub(super) fn value(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

/// Makes a flag read the strongest of its variables that is set.
pub(super) fn read_environment(flag: Arg) -> Arg {
    let Some(long) = flag.get_long().filter(|&long| long != RULES_FLAG) else {
        return flag;
    };
    let names = variables(long);
    let mut found = names.iter().find(|name| value(name).is_some());
    if found.is_none() && long == "listen" {
        // An empty one turns plain HTTP off, as in go-camo. Taken for unset, it would open a port.
        found = names.iter().find(|name| env::var_os(name).is_some());
    }
    match found {
        Some(name) => flag.env(name).hide_env(true),
        None => flag,
    }
}

/// Keeps what a variable refuses when its flag refuses more.
pub(super) fn add_refusals(flags: &mut Flags, matches: &ArgMatches) -> Result<(), String> {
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
    for name in variables(flag) {
        let list = value(&name).unwrap_or_default();
        for text in list.to_string_lossy().split_terminator(',') {
            let parsed = text.parse();
            values.push(parsed.map_err(|cause| format!("invalid value in {name}: {cause}"))?);
        }
    }
    Ok(())
}

/// All that the variables of `--filter-ruleset` name, and then the flag. A variable can hold several.
pub(super) fn rule_names(flags: &Flags) -> Result<Vec<PathBuf>, String> {
    let mut names = Vec::new();
    for variable in variables(RULES_FLAG) {
        if let Some(value) = value(&variable) {
            names.extend(split_names(&value).map_err(|cause| format!("{variable} {cause}"))?);
        }
    }
    names.extend_from_slice(&flags.filter_ruleset);
    Ok(names)
}

/// The names in a variable: one on each line, or else between commas, unless the whole value is the
/// name of a file.
fn split_names(value: &OsStr) -> Result<Vec<PathBuf>, &'static str> {
    let as_path = |bytes| Path::new(OsStr::from_bytes(bytes));
    let exists = |name: &Path| RuleFile::named(name).path.exists();
    let is_url = |name: &Path| RuleFile::named(name).prefixes.is_download;
    if exists(value.as_ref()) {
        return Ok(vec![value.into()]);
    }
    let bytes = value.as_bytes().trim_ascii();
    let has_lines = exists(as_path(bytes)) || bytes.contains(&b'\n');
    let separator = if has_lines { b'\n' } else { b',' };
    let names: Vec<PathBuf> = bytes
        .split(|&byte| byte == separator)
        .map(<[u8]>::trim_ascii)
        .filter(|part| !part.is_empty())
        .map(|part| as_path(part).into())
        .collect();
    if names.is_empty() {
        return Err("names no file");
    }
    // The rest of a URL that holds a comma may be a secret, and must not be named as a missing file.
    let mut from_first_url = names.iter().skip_while(|name| !is_url(name));
    if !has_lines && from_first_url.any(|name| !is_url(name) && !exists(name)) {
        return Err(
            "has a comma after a URL, and then no file that exists; write a comma in a URL as %2C",
        );
    }
    Ok(names)
}

/// Warns of the variables that are set, and not read.
pub(super) fn warn_of_unread(flags: &Flags, matches: &ArgMatches) {
    if value(node_camo::KEY_VARIABLE).is_some_and(|key| flags.keys.key != Some(key)) {
        warn!("CAMO_KEY and node camo's other variables are ignored, since another key is set");
    }
    for flag in Flags::command().get_arguments() {
        let long = flag.get_long().unwrap_or_default();
        if long != RULES_FLAG
            && let [ours, go_camos] = variables(long).as_slice()
            && value(go_camos).is_some()
        {
            if matches.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine) {
                warn!("{go_camos} is overruled by --{long}");
            } else if value(ours).is_some() {
                warn!("{go_camos} is overruled by {ours}");
            }
        }
    }
    for variable in unknown_variables() {
        warn!("{variable}");
    }
}

/// Fails if an unknown variable can only be meant for camod. go-camo starts with any `GOCAMO_` one.
pub(super) fn refuse_unknown_variables() -> Result<(), String> {
    let lines: Vec<String> = unknown_variables()
        .iter()
        .filter(|variable| variable.name.starts_with("CAMOD_"))
        .map(ToString::to_string)
        .collect();
    if lines.is_empty() {
        return Ok(());
    }
    Err(lines.join("\n"))
}

/// A variable that has one of our prefixes, and that no flag reads.
struct UnknownVariable {
    name: String,
    nearest: String,
}

impl Display for UnknownVariable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = Printable(&self.name);
        let nearest = &self.nearest;
        write!(
            f,
            "the variable {name} is unknown; the nearest known one is {nearest}"
        )
    }
}

fn unknown_variables() -> Vec<UnknownVariable> {
    let command = Flags::command();
    let known: Vec<_> = command
        .get_arguments()
        .filter_map(Arg::get_long)
        .map(variables)
        .collect();
    let mut unknown = Vec::new();
    for (name, value) in env::vars_os().filter(|(_, value)| !value.is_empty()) {
        let name = name.to_string_lossy();
        if !is_from_kubernetes(&name, &value.to_string_lossy())
            && let Some(nearest) = nearest_known(&name, &known)
        {
            unknown.push(UnknownVariable {
                name: name.into_owned(),
                nearest: nearest.into(),
            });
        }
    }
    unknown
}

/// The variable that was probably meant, if `name` has one of our prefixes and is unknown. `known`
/// has the variables of each flag.
fn nearest_known<'a>(name: &str, known: &'a [Vec<String>]) -> Option<&'a str> {
    if known.iter().flatten().any(|known| known == name) {
        return None;
    }
    let typed = suffix_of(name)?.to_uppercase();
    let meant = match typed.as_str() {
        "PORT" | "HOST" | "BIND" | "ADDRESS" => "LISTEN",
        typed if typed.contains("SECRET") => "KEY",
        typed => typed,
    };
    let likeness = |names: &[String]| {
        names
            .iter()
            .filter_map(|name| suffix_of(name))
            .map(|known| {
                strsim::normalized_damerau_levenshtein(meant, known)
                    + strsim::jaro_winkler(meant, known)
            })
            .fold(0.0, f64::max)
    };
    let nearest = known
        .iter()
        .max_by(|one, other| likeness(one).total_cmp(&likeness(other)))?;
    nearest.first().map(String::as_str)
}

fn suffix_of(name: &str) -> Option<&str> {
    name.strip_prefix("CAMOD_").or(name.strip_prefix("GOCAMO_"))
}

/// Whether Kubernetes sets this for a Service whose name starts with ours.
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
