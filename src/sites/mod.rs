//! The settings that can differ from one site to the next, and which of them hold for a host.

pub(crate) mod file;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use http::HeaderValue;
use tracing::{trace, warn};
use url::Url;

use crate::files::{Diagnostics, ReloadTrigger, Reloadable};
use crate::net::host;
use crate::rules::Ruleset;
use crate::util::BoxError;
use file::{Overrides, Setting};

const DEFAULT_USER_AGENT: HeaderValue = HeaderValue::from_static(env!("CARGO_PKG_NAME"));

/// The settings of every host.
pub(crate) struct Sites {
    flags: Arc<SiteSettings>,
    table: Option<Reloadable<SiteTable>>,
}

/// The operator's choices: the flags, and the file that overrules them.
#[derive(Default)]
pub(crate) struct Settings {
    pub(crate) flags: SiteSettings,
    pub(crate) file: Option<PathBuf>,
    /// Whether a floor is a mistake, since no cache would keep it.
    pub(crate) lacks_cache: bool,
}

/// What holds for the requests to one host.
#[derive(Clone, Default, Hash, PartialEq)]
pub(crate) struct SiteSettings {
    pub(crate) referer: Option<HeaderValue>,
    /// Overrules what the rules say.
    pub(crate) user_agent: Option<HeaderValue>,
    /// The limit on the wait for the final headers, and on each silence after them.
    pub(crate) timeout: Option<Duration>,
    /// In bytes.
    pub(crate) max_size: Option<u64>,
    /// The least time for which our cache reuses a response, whatever that says.
    pub(crate) floor: Duration,
    /// Each key that the file gives, and a text with its value and its line, for `camod fetch`.
    pub(crate) applied: Vec<(&'static str, Arc<str>)>,
}

/// The domains of the file, each with all that it inherits.
struct SiteTable {
    by_domain: HashMap<String, Arc<SiteSettings>>,
    digest: u64,
}

impl Sites {
    pub(crate) fn load(settings: Settings) -> Result<Self, BoxError> {
        let flags = Arc::new(settings.flags);
        let Some(path) = settings.file else {
            return Ok(Self { flags, table: None });
        };
        let fallback = Arc::clone(&flags);
        let table = Some(Reloadable::load(vec![path.clone()], move || {
            let (domains, warnings) = file::read(&path, settings.lacks_cache)?;
            for warning in warnings.lines() {
                warn!("{warning}");
            }
            Ok(SiteTable::new(&domains, &fallback))
        })?);
        Ok(Self { flags, table })
    }

    pub(crate) fn reload(&self, trigger: ReloadTrigger) -> Option<Result<(), BoxError>> {
        self.table.as_ref()?.reload(trigger)
    }

    pub(crate) fn of(&self, url: &Url) -> Arc<SiteSettings> {
        self.with(url, Arc::clone)
    }

    pub(crate) fn floor(&self, url: &Url) -> Duration {
        self.with(url, |site| site.floor)
    }

    /// `--timeout`, for a host that is not known yet.
    pub(crate) fn timeout(&self) -> Option<Duration> {
        self.flags.timeout
    }

    /// The number of domains in the file.
    pub(crate) fn count(&self) -> usize {
        let table = self.table.as_ref();
        table.map_or(0, |table| table.current().by_domain.len())
    }

    /// A number that changes when a reload has changed the file.
    pub(crate) fn version(&self) -> u64 {
        let table = self.table.as_ref();
        table.map_or(0, |table| table.current().digest)
    }

    fn with<T>(&self, url: &Url, read: impl FnOnce(&Arc<SiteSettings>) -> T) -> T {
        let Some(table) = self.table.as_ref().map(Reloadable::current) else {
            return read(&self.flags);
        };
        let host = host::of(url);
        let longest = host::and_parents(&host).find_map(|domain| table.by_domain.get(domain));
        read(longest.unwrap_or(&self.flags))
    }
}

impl SiteSettings {
    pub(crate) fn user_agent_under(&self, rules: &Reloadable<Ruleset>) -> HeaderValue {
        self.user_agent
            .clone()
            .or_else(|| rules.current().user_agent().cloned())
            .unwrap_or(DEFAULT_USER_AGENT)
    }

    /// Whether a response that was fetched under these would be asked for, and kept, alike under `new`.
    pub(crate) fn fetches_like(&self, new: &Self) -> bool {
        self.referer == new.referer && self.user_agent == new.user_agent && self.floor == new.floor
    }

    /// Shows what the file has set, as steps of `camod fetch`.
    pub(crate) fn trace(&self) {
        for (key, setting) in &self.applied {
            trace!(step = "site", key, "{setting}");
        }
    }
}

impl SiteTable {
    fn new(domains: &Overrides, flags: &SiteSettings) -> Self {
        let mut by_domain = HashMap::default();
        let mut hasher = DefaultHasher::new();
        for domain in domains.keys() {
            let mut site = flags.clone();
            let longest_first = host::and_parents(domain).filter_map(|parent| domains.get(parent));
            for setting in longest_first.flatten() {
                setting.apply_if_unset(&mut site);
            }
            (domain, &site).hash(&mut hasher);
            by_domain.insert(domain.clone(), Arc::new(site));
        }
        let digest = hasher.finish();
        Self { by_domain, digest }
    }
}

/// What `camod check` tells of a valid file.
pub(crate) struct Checked {
    pub(crate) domains: usize,
    pub(crate) needs_cache: bool,
    pub(crate) warnings: Diagnostics,
}

pub(crate) fn check(path: &Path) -> Result<Checked, BoxError> {
    let (domains, warnings) = file::read(path, false)?;
    Ok(Checked {
        domains: domains.len(),
        needs_cache: domains.values().flatten().any(Setting::needs_cache),
        warnings,
    })
}

#[cfg(test)]
mod tests;
