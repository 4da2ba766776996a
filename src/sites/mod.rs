//! The settings that can differ from one site to the next, and which of them hold for a host.

pub(crate) mod file;
mod settings;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tracing::warn;
use url::Url;

use crate::files::{Diagnostics, ReloadTrigger, Reloadable};
use crate::net::host;
use crate::util::BoxError;
use file::{Overrides, Setting};
pub(crate) use settings::SiteSettings;

/// The operator's choices: the flags, and the file that overrules them.
#[derive(Default)]
pub(crate) struct Settings {
    pub(crate) flags: SiteSettings,
    pub(crate) file: Option<PathBuf>,
    /// Whether a floor is a mistake, since no cache would keep it.
    pub(crate) lacks_cache: bool,
}

/// The settings of every host.
pub(crate) struct Sites {
    flags: Arc<SiteSettings>,
    table: Option<Reloadable<SiteTable>>,
}

/// The domains of the file, each with all that it inherits.
struct SiteTable {
    by_domain: HashMap<String, Arc<SiteSettings>>,
    digest: u64,
}

impl Sites {
    pub(crate) fn load(settings: Settings) -> Result<Self, BoxError> {
        let (flags, lacks_cache) = (Arc::new(settings.flags), settings.lacks_cache);
        let load = |path: PathBuf| {
            let flags = Arc::clone(&flags);
            Reloadable::load(vec![path.clone()], move || {
                let (domains, warnings) = file::read(&path, lacks_cache)?;
                warnings.lines().for_each(|warning| warn!("{warning}"));
                Ok(SiteTable::new(&domains, &flags))
            })
        };
        let table = settings.file.map(load).transpose()?;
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
        (self.table.as_ref()).map_or(0, |table| table.current().by_domain.len())
    }

    /// A number that changes when a reload has changed the file.
    pub(crate) fn version(&self) -> u64 {
        (self.table.as_ref()).map_or(0, |table| table.current().digest)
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

impl SiteTable {
    fn new(domains: &Overrides, flags: &SiteSettings) -> Self {
        let (mut by_domain, mut digest) = (HashMap::default(), DefaultHasher::new());
        for domain in domains.keys() {
            let (mut site, mut keys) = (flags.clone(), Vec::new());
            let from_longest = host::and_parents(domain).filter_map(|parent| domains.get(parent));
            for setting in from_longest.flatten() {
                if !keys.contains(&setting.key) {
                    keys.push(setting.key);
                    setting.apply_to(&mut site);
                }
            }
            (domain, &site).hash(&mut digest);
            by_domain.insert(domain.clone(), Arc::new(site));
        }
        let digest = digest.finish();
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
