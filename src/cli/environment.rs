//! The variables that each flag reads: `CAMOD_*`, and then `GOCAMO_*`.

use std::env;
use std::ffi::OsString;

use clap::Arg;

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

/// The value of a variable. An empty one counts as unset.
pub(super) fn value(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

/// Makes a flag read the strongest of its variables that is set.
pub(super) fn read_environment(flag: Arg) -> Arg {
    let mut names = flag.get_long().map(variables).into_iter().flatten();
    match names.find(|name| value(name).is_some()) {
        Some(name) => flag.env(name).hide_env(true),
        None => flag,
    }
}
