//! From flags to a running proxy.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tracing::{info, warn};

use super::Outcome;
use super::flags::{Flags, Readers};
use super::values::Optional;
use crate::admission::Admission;
use crate::guard::Guard;
use crate::proxy::{Kinds, Outbound, Proxy, Replies, Vetting};
use crate::rules::Ruleset;
use crate::server::{self, Timeouts};
use crate::signature::Key;
use crate::telemetry::log;
use crate::upstream::{self, Upstream};

const VERSION: &str = env!("CARGO_PKG_VERSION");

pub(super) fn run(flags: Flags) -> Outcome {
    match flags.version {
        0 => {}
        1 => return Ok(writeln!(io::stdout(), "camod {VERSION}")?),
        _ => {
            return Ok(write!(
                io::stdout(),
                "camod {VERSION}\n\n{}",
                include_str!("../../LICENSE")
            )?);
        }
    }
    log::start(log::Settings {
        verbose: flags.telemetry.verbose,
        timestamps: !flags.telemetry.no_log_ts,
    });
    let key = key(flags.key.as_deref())?;
    Ok(server::run(server_settings(&flags)?, proxy(&flags, key)?)?)
}

pub(super) fn key(secret: Option<&OsStr>) -> Outcome<Key> {
    Key::new(secret.unwrap_or_default().as_encoded_bytes())
        .map_err(|_| "no key: set CAMOD_KEY or GOCAMO_HMAC, or pass --key".into())
}

fn server_settings(
    Flags {
        listen, readers, ..
    }: &Flags,
) -> Outcome<server::Settings> {
    Ok(server::Settings {
        listen: listen
            .0
            .clone()
            .ok_or("nothing to listen on: pass --listen, such as --listen :8080")?,
        keep_alive: !readers.no_fk,
        timeouts: Timeouts {
            read: limit(readers.readtimeout),
            idle: limit(readers.idletimeout).or(limit(readers.readtimeout)),
            write: limit(readers.write_timeout),
        },
    })
}

fn proxy(flags: &Flags, key: Key) -> Outcome<Proxy> {
    let Flags {
        content,
        origins,
        readers,
        ..
    } = flags;
    let guard = Arc::new(Guard {
        allowed: given(&origins.allow_network),
        denied: given(&origins.deny_network),
    });
    let kinds = Kinds {
        video: content.allow_content_video,
        audio: content.allow_content_audio,
    };
    let upstream = upstream::Settings {
        timeout: limit(origins.timeout),
        max_redirects: origins.max_redirects,
        keep_alive: !origins.no_bk,
    };
    Ok(Proxy {
        key,
        upstream: Upstream::new(upstream, Arc::clone(&guard))?,
        admission: Admission {
            rules: rules(&flags.filter_ruleset)?,
            guard,
            allow_credentials: origins.allow_credential_urls,
        },
        outbound: Outbound {
            user_agent: origins.user_agent.clone(),
            server_name: readers.server_name.clone(),
            kinds,
            forward_address: origins.xfwd4,
        },
        vetting: Vetting {
            kinds,
            sniff: !content.no_sniff,
            max_size: Some(flags.max_size).filter(|&size| size > 0),
        },
        replies: Replies::new(
            server_header(readers)?,
            readers.header.iter().flat_map(|list| list.0.clone()),
            content
                .max_size_redirect
                .clone()
                .and_then(|location| location.0),
        ),
    })
}

fn rules(paths: &[PathBuf]) -> Outcome<Ruleset> {
    let paths: Vec<_> = paths
        .iter()
        .filter(|path| !path.as_os_str().is_empty())
        .cloned()
        .collect();
    let (rules, warnings) = Ruleset::load(&paths)?;
    warnings.lines().for_each(|warning| warn!("{warning}"));
    let (allow, deny) = (rules.allow_count(), rules.deny_count());
    let noun = if allow + deny == 1 { "rule" } else { "rules" };
    info!(allow, deny, "Loaded {} {noun}", allow + deny);
    Ok(rules)
}

fn server_header(readers: &Readers) -> Outcome<HeaderValue> {
    if !readers.expose_server_version {
        return Ok(readers.server_name.clone());
    }
    Ok([readers.server_name.as_bytes(), b" ", VERSION.as_bytes()]
        .concat()
        .try_into()?)
}

/// As in Go, a timeout of zero is none.
fn limit(timeout: Duration) -> Option<Duration> {
    Some(timeout).filter(|timeout| !timeout.is_zero())
}

fn given<T: Copy>(values: &[Optional<T>]) -> Vec<T> {
    values.iter().filter_map(|value| value.0).collect()
}
