//! The operator's choices: from the `flags` as they were typed to each module's checked settings.
//! The binary and an embedded proxy both come through here, and so have the same defaults.

pub(crate) mod flags;
pub(crate) mod values;

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tracing::info;

use crate::headers::{AllowedTypes, MAX_SECONDS};
use crate::memory::{Limit, MIN_LIMIT, Memory};
use crate::net::Guard;
use crate::proxy::FallbackImage;
use crate::rules::RuleFile;
use crate::server::{ListenSettings, ServerCertificate, Timeouts};
use crate::signature::{Key, Keyring};
use crate::sites::SiteSettings;
use crate::telemetry::log;
use crate::util::BoxError;
use crate::util::values::limit;
use crate::{cache, freshness, proxy, robots, server, sites, subscriptions, upstream};
use flags::{CacheFlags, Flags, KeyFlags, ListenerFlags, OriginFlags, RobotFlags};
use values::{given, non_empty_path, value};

const DEFAULT_PORT: u16 = 8080;
const DEFAULT_FLOOR: Duration = Duration::from_mins(1);
/// How long a failing list is left alone under systemd, which repeats a failed start every second. Docker
/// and Kubernetes slow down by themselves, and a person who starts camod again has mended something.
const MIN_PAUSE_OF_A_SERVICE: Duration = Duration::from_mins(1);

pub(crate) fn log(flags: &Flags) -> log::Settings {
    log::Settings {
        verbose: flags.telemetry.verbose,
        timestamps: !flags.telemetry.no_log_ts,
        json: flags.telemetry.log_json,
    }
}

pub(crate) fn memory(flags: &Flags) -> Result<Memory, BoxError> {
    let wanted = flags.process.memory.and_then(limit);
    if wanted.is_some_and(|size| size < MIN_LIMIT) {
        return Err(format!("--memory must be at least {}MiB", MIN_LIMIT >> 20).into());
    }
    let Limit { bytes, source } = Limit::choose(wanted);
    info!(bytes, source, "Using up to {} MiB of memory", bytes >> 20);
    Ok(Memory::new(bytes))
}

/// A secret store often leaves a newline on `--key`, which one site signs with and another trims. So
/// both forms are accepted.
pub(crate) fn keyring(keys: &KeyFlags) -> Result<Keyring, BoxError> {
    let given = keys.key.as_deref().unwrap_or_default().as_encoded_bytes();
    let mut fixed = Vec::new();
    if let Ok(key) = Key::new(given) {
        fixed.push(key);
    }
    if given.trim_ascii() != given {
        fixed.push(Key::new(given.trim_ascii())?);
        info!("The key has a space or a newline at an end, and is accepted with it and without");
    }
    Keyring::load(fixed, non_empty_path(&keys.key_file))
}

/// The sources of the rules that have these names. One that is named twice is read once.
pub(crate) fn rule_sources(
    names: &[PathBuf],
    flags: &Flags,
    memory: Memory,
) -> subscriptions::Settings {
    let mut seen = HashSet::new();
    let files = names
        .iter()
        .filter(|name| !name.as_os_str().is_empty() && seen.insert(name.as_os_str()))
        .map(|name| RuleFile::named(name))
        .collect();
    subscriptions::Settings {
        files,
        guard: guard(&flags.origins).into(),
        list_dir: non_empty_path(&flags.process.list_dir),
        refresh_interval: limit(flags.process.list_refresh),
        min_pause: match server::service_manager() {
            Some(_) => MIN_PAUSE_OF_A_SERVICE,
            None => Duration::ZERO,
        },
        memory,
    }
}

pub(crate) fn listen(flags: &Flags) -> ListenSettings {
    let http = match &flags.listen {
        Some(typed) => typed.0.clone(),
        None => Some(SocketAddr::from((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT)).into()),
    };
    ListenSettings {
        http,
        http_is_default: flags.listen.is_none(),
        unix: non_empty_path(&flags.listeners.socket_listen),
        https: value(&flags.listeners.ssl_listen),
        quic: flags.listeners.quic,
        metrics: value(&flags.telemetry.metrics_listen),
    }
}

pub(crate) fn server(flags: &Flags, inherits_tls: bool) -> Result<server::Settings, BoxError> {
    let clients = &flags.clients;
    let listen = listen(flags);
    // Like go-camo, we ignore a certificate that no listener needs.
    let certificate = if listen.https.is_some() || inherits_tls {
        Some(Arc::new(certificate(&flags.listeners)?))
    } else {
        None
    };
    Ok(server::Settings {
        listen,
        certificate,
        keep_alive: !clients.no_fk,
        max_connections: limit(clients.max_connections as usize),
        timeouts: Timeouts {
            read: limit(clients.readtimeout),
            idle: limit(clients.idletimeout).or(limit(clients.readtimeout)),
            write: limit(clients.write_timeout),
            ..Timeouts::default()
        },
        reload_interval: limit(flags.process.reload_interval),
        shutdown_delay: flags.process.shutdown_delay,
        shutdown_timeout: flags.process.shutdown_timeout,
    })
}

fn certificate(listeners: &ListenerFlags) -> Result<ServerCertificate, BoxError> {
    let certificate = non_empty_path(&listeners.ssl_cert)
        .ok_or("--ssl-listen needs --ssl-cert, such as --ssl-cert cert.pem")?;
    let key = non_empty_path(&listeners.ssl_key)
        .ok_or("--ssl-listen needs --ssl-key, such as --ssl-key key.pem")?;
    ServerCertificate::load(certificate, key)
}

pub(crate) fn proxy(flags: &Flags) -> Result<proxy::Settings, BoxError> {
    let clients = &flags.clients;
    let telemetry = &flags.telemetry;
    Ok(proxy::Settings {
        path_prefix: value(&clients.path_prefix),
        guard: guard(&flags.origins),
        allow_credentials: flags.origins.allow_credential_urls,
        robots: robots(&flags.robots),
        cache: cache(&flags.cache)?,
        freshness: freshness::Settings {
            default_max_age: default_max_age(flags),
            default_stale_if_error: flags.cache.cache_stale,
            forwards_address: flags.origins.xfwd4,
        },
        upstream: upstream(flags),
        sites: sites(flags),
        transfer_timeout: limit(clients.transfer_timeout),
        server_name: clients.server_name.clone(),
        expose_version: clients.expose_server_version,
        added_headers: clients
            .header
            .iter()
            .flat_map(|list| list.0.clone())
            .collect(),
        too_large_redirect: value(&flags.content.max_size_redirect),
        fallback_image: fallback_image(flags)?,
        explain_errors: telemetry.explain_errors,
        metrics: telemetry.metrics,
        debug_vars: !telemetry.no_debug_vars,
        access_log: telemetry.access_log,
    })
}

pub(crate) fn guard(origins: &OriginFlags) -> Guard {
    Guard {
        allowed: given(&origins.allow_network),
        denied: given(&origins.deny_network),
        nat64_prefixes: given(&origins.nat64_prefix),
    }
}

fn fallback_image(flags: &Flags) -> Result<Option<FallbackImage>, BoxError> {
    let Some(path) = non_empty_path(&flags.content.fallback_image) else {
        return Ok(None);
    };
    match FallbackImage::load(&path) {
        Ok(image) => Ok(Some(image)),
        Err(error) => Err(format!("--fallback-image {}: {error}", path.display()).into()),
    }
}

/// `--default-max-age` as `Cache-Control` can state it, rounded up to whole seconds.
fn default_max_age(flags: &Flags) -> Option<Duration> {
    let wanted = limit(flags.content.default_max_age)?;
    let seconds = wanted.as_secs() + u64::from(wanted.subsec_nanos() > 0);
    Some(Duration::from_secs(seconds.min(MAX_SECONDS)))
}

fn robots(flags: &RobotFlags) -> robots::Settings {
    robots::Settings {
        restricted: given(&flags.robot_restrict),
        exceptions_file: non_empty_path(&flags.files.robot_exception),
        rules_file: non_empty_path(&flags.files.robot_rules),
        ledger_file: non_empty_path(&flags.robot_db),
        ban_duration: limit(flags.robot_ban),
        challenge_delay: flags.robot_challenge.then_some(flags.robot_challenge_delay),
        trusted_proxies: given(&flags.trusted_proxy),
    }
}

fn cache(flags: &CacheFlags) -> Result<Option<cache::Settings>, BoxError> {
    if flags.cache_size != Some(0) {
        return Ok(Some(cache::Settings {
            max_size: flags.cache_size,
            max_object: limit(flags.cache_max_object),
        }));
    }
    for (flag, time) in [
        ("--cache-min-ttl", flags.cache_min_ttl.unwrap_or_default()),
        ("--cache-stale", flags.cache_stale),
    ] {
        if !time.is_zero() {
            return Err(format!("{flag} needs the cache, which --cache-size 0 turns off").into());
        }
    }
    Ok(None)
}

fn sites(flags: &Flags) -> sites::Settings {
    sites::Settings {
        flags: SiteSettings {
            user_agent: flags.origins.user_agent.clone(),
            timeout: limit(flags.origins.timeout),
            max_size: limit(flags.max_size),
            floor: flags.cache.cache_min_ttl.unwrap_or(DEFAULT_FLOOR),
            ..SiteSettings::default()
        },
        file: non_empty_path(&flags.origins.sites),
        lacks_cache: flags.cache.cache_size == Some(0),
    }
}

fn upstream(flags: &Flags) -> upstream::Settings {
    upstream::Settings {
        max_redirects: flags.origins.max_redirects,
        max_requests: limit(flags.clients.max_requests as usize),
        keep_alive: !flags.origins.no_bk,
        allowed_types: AllowedTypes {
            video: flags.content.allow_content_video,
            audio: flags.content.allow_content_audio,
        },
        sniff: !flags.content.no_sniff,
        logs_failures: !flags.telemetry.access_log,
    }
}
