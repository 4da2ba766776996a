//! The proxy's stages, built and joined.

use std::env;
use std::sync::Arc;

use http::HeaderValue;
use tracing::{info, warn};
use tracing_appender::non_blocking::ErrorCounter;

use super::{given, limit, value};
use crate::VERSION;
use crate::admission::Admission;
use crate::cache::{self, Cache};
use crate::capacity::Capacity;
use crate::cli::flags::{ClientFlags, Flags, OriginFlags};
use crate::cli::{CliResult, robots};
use crate::egress::Egress;
use crate::fetch::{AllowedTypes, Fetcher, OriginHeaders, Pacer, RequestLimiter, Validation};
use crate::guard::Guard;
use crate::keyring::Keyring;
use crate::live::Reloadable;
use crate::proxy::{Proxy, ProxyStatus, Responder, ServiceEndpoints, member_name};
use crate::rules::Ruleset;
use crate::telemetry::{Metrics, Telemetry};
use crate::upstream::{self, Upstream};

/// What the binary and an embedder each provide in their own way.
pub(in crate::cli) struct Surroundings {
    pub(in crate::cli) keys: Keyring,
    pub(in crate::cli) rules: Reloadable<Ruleset>,
    pub(in crate::cli) capacity: Capacity,
    pub(in crate::cli) pacer: Option<Pacer>,
    /// Whether metrics have a listener of their own.
    pub(in crate::cli) metrics_apart: bool,
    pub(in crate::cli) dropped_log_lines: Option<ErrorCounter>,
}

pub(in crate::cli) fn proxy(flags: &Flags, surroundings: Surroundings) -> CliResult<Proxy> {
    let Surroundings {
        keys,
        rules,
        capacity,
        pacer,
        metrics_apart,
        dropped_log_lines,
    } = surroundings;
    let Flags {
        content,
        origins,
        clients,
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
    if let Some(metrics) = &metrics {
        metrics.reloads.set_rule_count(rules.current().rule_count());
    }
    let admission = Arc::new(admission(origins, rules, egress));
    let fetcher = Arc::new(fetcher(flags, &admission, capacity, pacer)?);
    Ok(Proxy {
        keys,
        cache: cache(flags, &fetcher, metrics.as_ref())?,
        fetcher,
        admission,
        robots: robots::defence(&flags.robots, metrics.as_ref())?,
        transfer_timeout: limit(clients.transfer_timeout),
        responder: Responder::new(
            server_header(clients)?,
            clients.header.iter().flat_map(|list| list.0.clone()),
            value(&content.max_size_redirect),
            telemetry
                .explain_errors
                .then(|| ProxyStatus::new(&clients.server_name)),
        ),
        endpoints: ServiceEndpoints {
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
) -> CliResult<Option<Arc<Cache>>> {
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
        transfer_timeout: limit(flags.clients.transfer_timeout),
        name: member_name(&flags.clients.server_name),
    };
    Ok(Some(
        Cache::new(settings, Arc::clone(fetcher), metrics)?.into(),
    ))
}

fn fetcher(
    flags: &Flags,
    admission: &Arc<Admission>,
    capacity: Capacity,
    pacer: Option<Pacer>,
) -> CliResult<Fetcher> {
    let Flags {
        content,
        origins,
        clients,
        ..
    } = flags;
    let allowed_types = AllowedTypes {
        video: content.allow_content_video,
        audio: content.allow_content_audio,
    };
    let upstream = upstream::Settings {
        timeout: limit(origins.timeout),
        max_redirects: origins.max_redirects,
        keep_alive: !origins.no_bk,
        keeps_hop_headers: flags.cache.cache_size > 0,
        capacity,
    };
    Ok(Fetcher {
        admission: Arc::clone(admission),
        limiter: limiter(clients.max_requests as usize, capacity.requests),
        pacer,
        upstream: Upstream::new(
            upstream,
            Arc::clone(&admission.guard),
            Arc::clone(&admission.egress),
        )?,
        origin_headers: OriginHeaders {
            user_agent: origins.user_agent.clone(),
            server_name: clients.server_name.clone(),
            allowed_types,
            forward_address: origins.xfwd4,
        },
        validation: Validation {
            allowed_types,
            sniff: !content.no_sniff,
            max_size: Some(flags.max_size).filter(|&size| size > 0),
        },
    })
}

fn limiter(wanted: usize, affordable: usize) -> RequestLimiter {
    if wanted > affordable {
        warn!(
            "the limit on open files is enough for --max-requests {affordable}; beyond that, fetches may fail"
        );
    }
    RequestLimiter::new(if wanted == 0 { affordable } else { wanted })
}

fn egress() -> CliResult<Egress> {
    let egress =
        Egress::from_variables(|name| Some(env::var_os(name)?.to_string_lossy().into_owned()))?;
    if egress.proxies().next().is_some() {
        info!(
            "Using an egress proxy: it resolves names, so it must keep them out of private networks"
        );
    }
    Ok(egress)
}

pub(in crate::cli) fn admission(
    origins: &OriginFlags,
    rules: Reloadable<Ruleset>,
    egress: Egress,
) -> Admission {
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

fn server_header(clients: &ClientFlags) -> CliResult<HeaderValue> {
    if !clients.expose_server_version {
        return Ok(clients.server_name.clone());
    }
    Ok([clients.server_name.as_bytes(), b" ", VERSION.as_bytes()]
        .concat()
        .try_into()?)
}
