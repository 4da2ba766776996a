//! The variables of node camo (atmos/camo), which count when `CAMO_KEY` is the only key.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU64;
use std::str::FromStr;
use std::time::Duration;

use clap::ArgMatches;
use clap::parser::ValueSource;
use http::header::{STRICT_TRANSPORT_SECURITY, X_FRAME_OPTIONS};
use http::{HeaderName, HeaderValue};

use super::environment;
use crate::config::flags::{Flags, KeyFlags};
use crate::config::values::{self, HeaderList, Optional, non_empty_path};

pub(super) const KEY_VARIABLE: &str = "CAMO_KEY";
const ONE_LINE: &str = "one line of text";

/// Takes `CAMO_KEY` if there is no other key. True if it did.
pub(super) fn take_key(keys: &mut KeyFlags) -> bool {
    let has_key = keys.key.as_ref().is_some_and(|key| !key.is_empty())
        || non_empty_path(&keys.key_file).is_some();
    if has_key {
        return false;
    }
    keys.key = environment::value(KEY_VARIABLE);
    keys.key.is_some()
}

/// Gives node camo's value, or else its default, to each flag that is not set in camod's own ways.
pub(super) fn apply(flags: &mut Flags, matches: &ArgMatches) -> Result<(), String> {
    if !take_key(&mut flags.keys) {
        return Ok(());
    }
    let is_unset = |id| {
        matches
            .value_source(id)
            .is_none_or(|source| source == ValueSource::DefaultValue)
    };
    if flags.listen.is_none() {
        let port = read("PORT", "a port, such as 8081")?.unwrap_or(8081);
        let address = SocketAddr::from((Ipv4Addr::UNSPECIFIED, port));
        flags.listen = Some(Optional(Some(address.into())));
    }
    if is_unset("max_size") {
        let limit = read(
            "CAMO_LENGTH_LIMIT",
            "a number of bytes above 0, such as 5242880",
        )?;
        flags.max_size = limit.map_or(5 << 20, NonZeroU64::get);
    }
    if is_unset("max_redirects") {
        flags.origins.max_redirects =
            read("CAMO_MAX_REDIRECTS", "a whole number, such as 4")?.unwrap_or(4);
    }
    if is_unset("timeout") {
        let timeout = read("CAMO_SOCKET_TIMEOUT", "a number of seconds, such as 10")?;
        flags.origins.timeout = timeout.map_or(Duration::from_secs(10), |SocketTimeout(time)| time);
    }
    if is_unset("no_bk") {
        flags.origins.no_bk =
            environment::value("CAMO_KEEP_ALIVE").is_none_or(|value| value == "false");
    }
    if let Some(via) = read::<HeaderValue>("CAMO_HEADER_VIA", ONE_LINE)? {
        flags.origins.user_agent.get_or_insert(via.clone());
        flags.clients.server_name.get_or_insert(via);
    }
    if let Some(level) =
        environment::value("CAMO_LOGGING_ENABLED").filter(|level| level != "disabled")
    {
        flags.telemetry.access_log |= is_unset("access_log");
        flags.telemetry.verbose |= is_unset("verbose") && level == "debug";
    }
    // They come first, so that `-H` replaces them.
    flags.clients.header.insert(0, headers()?);
    Ok(())
}

fn headers() -> Result<HeaderList, String> {
    let fixed = HeaderValue::from_static;
    let host = read("CAMO_HOSTNAME", ONE_LINE)?.unwrap_or(fixed("unknown"));
    let mut headers = vec![
        (X_FRAME_OPTIONS, fixed("deny")),
        (
            STRICT_TRANSPORT_SECURITY,
            fixed("max-age=31536000; includeSubDomains"),
        ),
        (HeaderName::from_static("camo-host"), host),
    ];
    if let Some(origin) = read("CAMO_TIMING_ALLOW_ORIGIN", ONE_LINE)? {
        headers.push((HeaderName::from_static("timing-allow-origin"), origin));
    }
    Ok(HeaderList(headers))
}

fn read<T: FromStr>(name: &str, expected: &str) -> Result<Option<T>, String> {
    let Some(value) = environment::value(name) else {
        return Ok(None);
    };
    match value.to_str().map(|text| text.trim().parse()) {
        Some(Ok(parsed)) => Ok(Some(parsed)),
        _ => Err(format!("invalid value in {name}: expected {expected}")),
    }
}

/// A duration that is written as a bare number of seconds.
struct SocketTimeout(Duration);

impl FromStr for SocketTimeout {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse::<f64>().map_err(|_| "no number")?;
        values::duration(&format!("{text}s")).map(Self)
    }
}
