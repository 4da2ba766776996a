//! The variables that each flag reads, `CAMOD_*` and then `GOCAMO_*`, and those that none does.

use std::env;
use std::ffi::OsString;
use std::fmt;

use clap::{Arg, Command};

use crate::util::Printable;

/// The flag that reads its variables itself, since all of them count.
pub(super) const RULES_FLAG: &str = "filter-ruleset";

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

/// A variable that has one of our prefixes, and that no flag reads.
pub(super) struct UnknownVariable {
    name: String,
    nearest: String,
}

impl UnknownVariable {
    /// Whether it can only be meant for camod. go-camo starts with any `GOCAMO_` variable.
    pub(super) fn is_ours(&self) -> bool {
        self.name.starts_with("CAMOD_")
    }
}

impl fmt::Display for UnknownVariable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = Printable(&self.name);
        let nearest = &self.nearest;
        write!(
            f,
            "the variable {name} is unknown; the nearest known one is {nearest}"
        )
    }
}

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

pub(super) fn unknown_variables(command: &Command) -> Vec<UnknownVariable> {
    let flags = command.get_arguments().filter_map(Arg::get_long);
    let known: Vec<_> = flags.map(variables).collect();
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
