//! From flags as they were typed to each module's checked settings.

use std::env;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tracing::{info, warn};
use tracing_appender::non_blocking::ErrorCounter;

use super::Outcome;
use super::flags::{Flags, Keys, Listeners, Origins, Readers};
use super::values::Optional;
use crate::VERSION;
use crate::admission::Admission;
use crate::cache::{self, Cache};
use crate::capacity::Capacity;
use crate::egress::Egress;
use crate::fetch::{Fetcher, Kinds, Outbound, Pace, Places, Vetting};
use crate::guard::Guard;
use crate::keyring::Keyring;
use crate::live::Live;
use crate::proxy::{Proxy, ProxyStatus, Replies, ServicePages, member_name};
use crate::rules::{Loader, RuleFile, Ruleset};
use crate::server::{self, Identity, Listen, Timeouts};
use crate::signature::Key;
use crate::telemetry::log;
use crate::telemetry::{Metrics, Telemetry};
use crate::upstream::{self, Upstream};

const DEFAULT_PORT: u16 = 8080;

pub(super) fn log(Flags { telemetry, .. }: &Flags) -> log::Settings {
    log::Settings {
        verbose: telemetry.verbose,
        timestamps: !telemetry.no_log_ts,
        json: telemetry.log_json,
    }
}

pub(super) fn keyring(keys: &Keys) -> Outcome<Keyring> {
    let fixed = keys
        .key
        .as_ref()
        .and_then(|secret| Key::new(secret.as_encoded_bytes()).ok());
    Keyring::load(fixed, path(&keys.key_file))
}

pub(super) fn listen(flags: &Flags) -> Listen {
    let default = || Some(SocketAddr::from((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT)).into());
    Listen {
        http: flags
            .listen
            .clone()
            .map_or_else(default, |address| address.0),
        http_is_default: flags.listen.is_none(),
        unix: path(&flags.listeners.socket_listen),
        https: value(&flags.listeners.ssl_listen),
        quic: flags.listeners.quic,
        metrics: value(&flags.telemetry.metrics_listen),
    }
}

pub(super) fn server(flags: &Flags, inherits_tls: bool) -> Outcome<server::Settings> {
    let Flags {
        readers, process, ..
    } = flags;
    let listen = listen(flags);
    // Like go-camo, we ignore a certificate that no listener needs.
    let identity = (listen.https.is_some() || inherits_tls).then(|| identity(&flags.listeners));
    Ok(server::Settings {
        listen,
        identity: identity.transpose()?.map(Arc::new),
        keep_alive: !readers.no_fk,
        timeouts: Timeouts {
            read: limit(readers.readtimeout),
            idle: limit(readers.idletimeout).or(limit(readers.readtimeout)),
            write: limit(readers.write_timeout),
            transfer: limit(readers.transfer_timeout),
        },
        reload_interval: limit(process.reload_interval),
        shutdown_delay: process.shutdown_delay,
        shutdown_timeout: process.shutdown_timeout,
    })
}

fn identity(listeners: &Listeners) -> Outcome<Identity> {
    let certificate = path(&listeners.ssl_cert)
        .ok_or("--ssl-listen needs --ssl-cert, such as --ssl-cert cert.pem")?;
    let key = path(&listeners.ssl_key)
        .ok_or("--ssl-listen needs --ssl-key, such as --ssl-key key.pem")?;
    Identity::load(certificate, key)
}

/// What the binary and an embedder each provide in their own way.
pub(super) struct Surroundings {
    pub(super) keys: Keyring,
    pub(super) rules: Live<Ruleset>,
    pub(super) capacity: Capacity,
    /// Whether metrics have a listener of their own.
    pub(super) metrics_apart: bool,
    pub(super) dropped_log_lines: Option<ErrorCounter>,
}

pub(super) fn proxy(flags: &Flags, surroundings: Surroundings) -> Outcome<Proxy> {
    let Surroundings {
        keys,
        rules,
        capacity,
        metrics_apart,
        dropped_log_lines,
    } = surroundings;
    let Flags {
        content,
        origins,
        readers,
        telemetry,
        ..
    } = flags;
    if keys.count() > 1 {
        info!("Accepting {} keys", keys.count());
    }
    let egress = egress()?;
    let metrics = (telemetry.metrics || metrics_apart)
        .then(|| Metrics::new(dropped_log_lines))
        .transpose()?;
    let admission = Arc::new(admission(origins, rules, egress));
    let fetcher = Arc::new(fetcher(flags, &admission, capacity)?);
    Ok(Proxy {
        keys,
        cache: cache(flags, &fetcher, metrics.as_ref())?,
        fetcher,
        admission,
        robots: super::robots::defence(&flags.robots, metrics.as_ref())?,
        transfer_timeout: limit(readers.transfer_timeout),
        replies: Replies::new(
            server_header(readers)?,
            readers.header.iter().flat_map(|list| list.0.clone()),
            value(&content.max_size_redirect),
            telemetry
                .explain_errors
                .then(|| ProxyStatus::new(&readers.server_name)),
        ),
        pages: ServicePages {
            metrics_are_public: !metrics_apart,
            debug_vars: !telemetry.no_debug_vars,
            is_draining: false.into(),
        },
        telemetry: Arc::new(Telemetry {
            metrics,
            access_log: telemetry.access_log,
        }),
    })
}

fn cache(
    flags: &Flags,
    fetcher: &Arc<Fetcher>,
    metrics: Option<&Metrics>,
) -> Outcome<Option<Arc<Cache>>> {
    let (size, wanted) = (flags.cache.cache_size, flags.cache.cache_max_object);
    if size == 0 {
        return Ok(None);
    }
    let max_object = if wanted == 0 {
        size / 4
    } else {
        wanted.min(size / 4)
    };
    info!(size, max_object, "Caching in memory");
    let settings = cache::Settings {
        size,
        max_object,
        transfer_timeout: limit(flags.readers.transfer_timeout),
        name: member_name(&flags.readers.server_name),
    };
    Ok(Some(
        Cache::new(settings, Arc::clone(fetcher), metrics)?.into(),
    ))
}

fn fetcher(flags: &Flags, admission: &Arc<Admission>, capacity: Capacity) -> Outcome<Fetcher> {
    let Flags {
        content,
        origins,
        readers,
        ..
    } = flags;
    let kinds = Kinds {
        video: content.allow_content_video,
        audio: content.allow_content_audio,
    };
    let upstream = upstream::Settings {
        timeout: limit(origins.timeout),
        max_redirects: origins.max_redirects,
        keep_alive: !origins.no_bk,
        keeps_heads: flags.cache.cache_size > 0,
        capacity,
    };
    Ok(Fetcher {
        admission: Arc::clone(admission),
        places: places(readers.max_requests as usize, capacity.requests),
        pace: Pace::default(),
        upstream: Upstream::new(
            upstream,
            Arc::clone(&admission.guard),
            Arc::clone(&admission.egress),
        )?,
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
    })
}

fn places(wanted: usize, affordable: usize) -> Places {
    if wanted > affordable {
        warn!(
            "the limit on open files is enough for --max-requests {affordable}; beyond that, fetches may fail"
        );
    }
    Places::new(if wanted == 0 { affordable } else { wanted })
}

fn egress() -> Outcome<Egress> {
    let egress =
        Egress::from_variables(|name| Some(env::var_os(name)?.to_string_lossy().into_owned()))?;
    if egress.proxies().next().is_some() {
        info!(
            "Using an egress proxy: it resolves names, so it must keep them out of private networks"
        );
    }
    Ok(egress)
}

pub(super) fn admission(origins: &Origins, rules: Live<Ruleset>, egress: Egress) -> Admission {
    Admission {
        rules,
        guard: Arc::new(Guard {
            allowed: given(&origins.allow_network),
            denied: given(&origins.deny_network),
        }),
        egress: Arc::new(egress),
        allow_credentials: origins.allow_credential_urls,
    }
}

pub(super) fn rule_files(names: &[PathBuf]) -> Vec<RuleFile> {
    let names = names.iter().filter(|name| !name.as_os_str().is_empty());
    names.map(|name| RuleFile::named(name)).collect()
}

pub(super) fn rules(names: &[PathBuf]) -> Outcome<Live<Ruleset>> {
    let files = rule_files(names);
    let paths = files.iter().map(|file| file.path.clone()).collect();
    let live = Live::load(paths, move || {
        let (rules, warnings) = Loader::default().load(&files)?;
        warnings.lines().for_each(|warning| warn!("{warning}"));
        Ok(rules)
    })?;
    let rules = live.current();
    let (allow, deny, count) = (rules.allow_count(), rules.deny_count(), rules.rule_count());
    let noun = if count == 1 { "rule" } else { "rules" };
    info!(allow, deny, "Loaded {count} {noun}");
    Ok(live)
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
pub(super) fn limit(timeout: Duration) -> Option<Duration> {
    Some(timeout).filter(|timeout| !timeout.is_zero())
}

pub(super) fn given<T: Clone>(values: &[Optional<T>]) -> Vec<T> {
    values.iter().filter_map(|value| value.0.clone()).collect()
}

fn value<T: Clone>(flag: &Option<Optional<T>>) -> Option<T> {
    flag.as_ref()?.0.clone()
}

pub(super) fn path(flag: &Option<PathBuf>) -> Option<PathBuf> {
    flag.clone().filter(|path| !path.as_os_str().is_empty())
}
