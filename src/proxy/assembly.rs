//! Builds the proxy's stages from their settings, and joins them.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use tracing::info;

use super::Proxy;
use super::endpoints::ServiceEndpoints;
use super::fallback::FallbackImage;
use super::responder::{ProxyStatus, Responder, member_name};
use crate::admission::Admission;
use crate::cache::Cache;
use crate::files::Reloadable;
use crate::memory::Memory;
use crate::net::{Capacity, Guard};
use crate::robots::Robots;
use crate::rules::Ruleset;
use crate::signature::Keyring;
use crate::sites::Sites;
use crate::telemetry::{DroppedLines, Metrics, Telemetry};
use crate::upstream::{Fetcher, Pacer, System, Via};
use crate::util::BoxError;
use crate::{VERSION, cache, freshness, robots, sites, upstream};

const DEFAULT_NAME: HeaderValue = HeaderValue::from_static(env!("CARGO_PKG_NAME"));

/// The operator's choices for a [`Proxy`] and for each of its stages.
pub(crate) struct Settings {
    pub(crate) path_prefix: Option<String>,
    pub(crate) guard: Guard,
    pub(crate) allow_credentials: bool,
    pub(crate) robots: robots::Settings,
    pub(crate) cache: Option<cache::Settings>,
    pub(crate) freshness: freshness::Settings,
    pub(crate) upstream: upstream::Settings,
    pub(crate) sites: sites::Settings,
    pub(crate) transfer_timeout: Option<Duration>,
    pub(crate) server_name: Option<HeaderValue>,
    pub(crate) expose_version: bool,
    pub(crate) added_headers: Vec<(HeaderName, HeaderValue)>,
    pub(crate) too_large_redirect: Option<HeaderValue>,
    pub(crate) fallback_image: Option<FallbackImage>,
    pub(crate) explain_errors: bool,
    pub(crate) metrics: bool,
    pub(crate) debug_vars: bool,
    pub(crate) access_log: bool,
}

/// What a [`Proxy`] gets from the program around it, be that the binary or an embedder.
pub(crate) struct Resources {
    pub(crate) keys: Keyring,
    pub(crate) rules: Reloadable<Ruleset>,
    pub(crate) capacity: Capacity,
    pub(crate) memory: Memory,
    pub(crate) pacer: Option<Pacer>,
    pub(crate) has_metrics_listener: bool,
    pub(crate) dropped_log_lines: Option<DroppedLines>,
}

impl Resources {
    /// Those of a proxy that camod's own server does not run: an embedded one, or `camod fetch`.
    pub(crate) fn without_server(
        keys: Keyring,
        rules: Reloadable<Ruleset>,
        memory: Memory,
    ) -> Result<Self, BoxError> {
        Ok(Self {
            keys,
            rules,
            capacity: Capacity::embedded(rlimit::Resource::NOFILE.get_soft()?),
            memory,
            // Pacing is tuned to the binary's workers, and relies on every request being polled.
            pacer: None,
            has_metrics_listener: false,
            dropped_log_lines: None,
        })
    }
}

impl Proxy {
    pub(crate) fn new(settings: Settings, resources: Resources) -> Result<Self, BoxError> {
        let Resources { keys, rules, .. } = resources;
        keys.check_unpublished()?;
        if keys.count() > 1 {
            info!(ids = keys.ids(), "Accepting {} keys", keys.count());
        }
        let system = System::read(resources.capacity, resources.memory.clone())?;
        if system.egress.proxies().next().is_some() {
            info!("Using an egress proxy");
        }
        let metrics = if settings.metrics || resources.has_metrics_listener {
            let metrics = Metrics::new(resources.dropped_log_lines, resources.memory)?;
            metrics.reloads.set_rule_count(rules.current().rule_count());
            Some(metrics)
        } else {
            None
        };
        let admission = Arc::new(Admission {
            rules,
            guard: Arc::new(settings.guard),
            egress_proxies: system.egress.proxies().cloned().collect(),
            allow_credentials: settings.allow_credentials,
        });
        let sites = Sites::load(settings.sites)?;
        if sites.count() > 0 {
            info!(domains = sites.count(), "Loaded sites");
        }
        let keys = Arc::new(keys);
        let (name, via) = match settings.server_name {
            Some(name) => (name.clone(), Via::Named(name)),
            None => (DEFAULT_NAME, Via::Keyed(Arc::clone(&keys))),
        };
        let fetcher = Arc::new(Fetcher::new(
            settings.upstream,
            via,
            Arc::clone(&admission),
            sites.into(),
            system,
            resources.pacer,
            metrics.as_ref(),
        )?);
        let cache = Cache::new(
            settings.cache,
            settings.freshness,
            &member_name(&name),
            Arc::clone(&fetcher),
            metrics.as_ref(),
        )?;
        Ok(Self {
            keys,
            path_prefix: settings.path_prefix,
            admission,
            cache,
            robots: Robots::new(settings.robots, metrics.as_ref())?,
            fetcher,
            forwards_address: settings.freshness.forwards_address,
            transfer_timeout: settings.transfer_timeout,
            responder: Responder::new(
                server_header(&name, settings.expose_version)?,
                settings.added_headers,
                settings.too_large_redirect,
                settings.fallback_image,
                settings.explain_errors.then(|| ProxyStatus::new(&name)),
            ),
            endpoints: ServiceEndpoints {
                metrics_are_public: !resources.has_metrics_listener,
                debug_vars: settings.debug_vars,
                is_draining: false.into(),
            },
            telemetry: Arc::new(Telemetry {
                metrics,
                access_log: settings.access_log,
            }),
        })
    }
}

fn server_header(name: &HeaderValue, with_version: bool) -> Result<HeaderValue, BoxError> {
    if !with_version {
        return Ok(name.clone());
    }
    let text = [name.as_bytes(), b" ", VERSION.as_bytes()].concat();
    Ok(text.try_into()?)
}
