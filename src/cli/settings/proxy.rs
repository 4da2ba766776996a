//! The settings of the proxy and of its stages.

use std::time::Duration;

use crate::cli::flags::{CacheFlags, Flags, OriginFlags, RobotFlags};
use crate::cli::output::CliResult;
use crate::cli::values::{given, limit, non_empty_path, value};
use crate::headers::{AllowedTypes, MAX_SECONDS};
use crate::net::Guard;
use crate::proxy::FallbackImage;
use crate::sites::{self, SiteSettings};
use crate::{cache, freshness, proxy, robots, upstream};

const DEFAULT_FLOOR: Duration = Duration::from_secs(60);

pub(in crate::cli) fn proxy(flags: &Flags) -> CliResult<proxy::Settings> {
    let Flags {
        clients, telemetry, ..
    } = flags;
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
        added_headers: Vec::from_iter(clients.header.iter().flat_map(|list| list.0.clone())),
        too_large_redirect: value(&flags.content.max_size_redirect),
        fallback_image: fallback_image(flags)?,
        explain_errors: telemetry.explain_errors,
        metrics: telemetry.metrics,
        debug_vars: !telemetry.no_debug_vars,
        access_log: telemetry.access_log,
    })
}

pub(in crate::cli) fn guard(origins: &OriginFlags) -> Guard {
    Guard {
        allowed: given(&origins.allow_network),
        denied: given(&origins.deny_network),
        nat64_prefixes: given(&origins.nat64_prefix),
    }
}

fn fallback_image(flags: &Flags) -> CliResult<Option<FallbackImage>> {
    let Some(path) = non_empty_path(&flags.content.fallback_image) else {
        return Ok(None);
    };
    let image = FallbackImage::load(&path);
    Ok(Some(image.map_err(|error| {
        format!("--fallback-image {}: {error}", path.display())
    })?))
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

fn cache(flags: &CacheFlags) -> CliResult<Option<cache::Settings>> {
    let max_size = flags.cache_size;
    if max_size != Some(0) {
        let max_object = Some(flags.cache_max_object).filter(|&max| max > 0);
        return Ok(Some(cache::Settings {
            max_size,
            max_object,
        }));
    }
    let needs_cache = [
        ("--cache-min-ttl", flags.cache_min_ttl.unwrap_or_default()),
        ("--cache-stale", flags.cache_stale),
    ];
    match needs_cache.iter().find(|(_, time)| !time.is_zero()) {
        Some((flag, _)) => {
            Err(format!("{flag} needs the cache, which --cache-size 0 turns off").into())
        }
        None => Ok(None),
    }
}

fn sites(flags: &Flags) -> sites::Settings {
    sites::Settings {
        flags: SiteSettings {
            user_agent: flags.origins.user_agent.clone(),
            timeout: limit(flags.origins.timeout),
            max_size: Some(flags.max_size).filter(|&size| size > 0),
            floor: flags.cache.cache_min_ttl.unwrap_or(DEFAULT_FLOOR),
            ..SiteSettings::default()
        },
        file: non_empty_path(&flags.origins.sites),
        lacks_cache: flags.cache.cache_size == Some(0),
    }
}

fn upstream(flags: &Flags) -> upstream::Settings {
    let Flags {
        content,
        origins,
        clients,
        ..
    } = flags;
    upstream::Settings {
        max_redirects: origins.max_redirects,
        max_requests: Some(clients.max_requests as usize).filter(|&count| count > 0),
        keep_alive: !origins.no_bk,
        allowed_types: AllowedTypes {
            video: content.allow_content_video,
            audio: content.allow_content_audio,
        },
        sniff: !content.no_sniff,
        logs_failures: !flags.telemetry.access_log,
    }
}
