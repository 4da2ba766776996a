//! The sources of the rules: files, and block lists that are downloaded and kept fresh.

mod copies;
mod download;
mod hops;
mod pause;
mod schedule;
mod subscription;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use crate::files::Diagnostics;
use crate::memory::Memory;
use crate::net::Guard;
use crate::rules::{Loader, RuleFile, Ruleset};
use crate::util::BoxError;
use subscription::Subscription;

pub(crate) use schedule::RuleUpdater;

/// The operator's choices for the sources.
pub(crate) struct Settings {
    pub(crate) files: Vec<RuleFile>,
    pub(crate) guard: Arc<Guard>,
    pub(crate) list_dir: Option<PathBuf>,
    pub(crate) refresh_interval: Option<Duration>,
    /// The least time for which a list that has failed is not asked for again.
    pub(crate) min_pause: Duration,
    pub(crate) memory: Memory,
}

/// All that `--filter-ruleset` names, in its order.
pub(crate) struct RuleSources {
    sources: Vec<RuleSource>,
    memory: Memory,
    refresh_interval: Option<Duration>,
    /// Whether a list began with its copy in the folder, and so has yet to be downloaded.
    began_with_copy: bool,
}

/// One value of `--filter-ruleset`.
enum RuleSource {
    File(RuleFile),
    Download(Box<Subscription>),
}

/// What a round of downloads has brought.
#[derive(Default)]
struct Round {
    /// Whether a list has changed, so that the rules need loading again.
    has_news: bool,
    /// Why each list that failed did. Its old copy stays.
    failures: Vec<String>,
}

impl RuleSources {
    /// Makes the first download of each list that has no copy, and blocks meanwhile.
    pub(crate) fn open(settings: Settings) -> Result<Self, BoxError> {
        if let Some(folder) = &settings.list_dir {
            copies::prepare_folder(folder).map_err(|cause| unwritable(folder, &cause))?;
        }
        let sources = Self::with_copies(settings)?;
        let mut failures = sources.download_missing();
        // This comes before any failure, so that the next start asks no host that it need not.
        for list in sources.subscriptions().filter(|list| !list.is_saved()) {
            if let Err(cause) = list.save() {
                list.pause(&cause, None);
                failures.push(cause);
            }
            list.save_pause();
        }
        fail_on_any(&failures)?;
        Ok(sources)
    }

    /// Fails where [`open`](Self::open) would, and writes nothing.
    pub(crate) fn open_dry(settings: Settings) -> Result<Self, BoxError> {
        if let Some(folder) = &settings.list_dir {
            copies::check_folder(folder).map_err(|cause| unwritable(folder, &cause))?;
        }
        let sources = Self::with_copies(settings)?;
        fail_on_any(&sources.download_missing())?;
        Ok(sources)
    }

    /// Gives why each list that still has no copy has none.
    fn download_missing(&self) -> Vec<String> {
        download_all(self.subscriptions().filter(|list| !list.has_copy())).failures
    }

    /// Downloads every list for a command that runs once, and saves none. Gives the failures that a copy
    /// has made up for.
    pub(crate) fn open_once(settings: Settings) -> Result<(Self, Vec<String>), BoxError> {
        let sources = Self::with_copies(settings)?;
        let failures = download_all(sources.subscriptions()).failures;
        if !sources.subscriptions().all(Subscription::has_copy) {
            return Err(failures.join("\n").into());
        }
        Ok((sources, failures))
    }

    fn with_copies(settings: Settings) -> Result<Self, BoxError> {
        let mut sources = Vec::new();
        let mut began_with_copy = false;
        for file in &settings.files {
            if file.prefixes.is_download {
                let list = Subscription::new(file, &settings)?;
                list.restore();
                began_with_copy |= list.has_copy();
                sources.push(RuleSource::Download(list.into()));
            } else {
                sources.push(RuleSource::File(file.clone()));
            }
        }
        Ok(Self {
            sources,
            memory: settings.memory,
            refresh_interval: settings.refresh_interval,
            began_with_copy,
        })
    }

    pub(crate) fn paths(&self) -> Vec<PathBuf> {
        self.sources
            .iter()
            .filter_map(|source| match source {
                RuleSource::File(file) => Some(file.path.clone()),
                RuleSource::Download(_) => None,
            })
            .collect()
    }

    /// Builds the rules from the files, and from the copy of each list that is at hand.
    pub(crate) fn load(&self, keeps_quotes: bool) -> Result<(Ruleset, Diagnostics), Diagnostics> {
        let mut loader = Loader::keeping_quotes(keeps_quotes).within(&self.memory);
        for source in &self.sources {
            match source {
                RuleSource::File(file) => loader.read_file(file),
                RuleSource::Download(list) => list.read_into(&mut loader),
            }
        }
        loader.finish()
    }

    fn subscriptions(&self) -> impl Iterator<Item = &Subscription> {
        self.sources.iter().filter_map(|source| match source {
            RuleSource::Download(list) => Some(&**list),
            RuleSource::File(_) => None,
        })
    }
}

fn unwritable(folder: &Path, cause: &io::Error) -> String {
    format!("cannot write to --list-dir {}: {cause}", folder.display())
}

fn fail_on_any(failures: &[String]) -> Result<(), BoxError> {
    if failures.is_empty() {
        return Ok(());
    }
    Err(failures.join("\n").into())
}

/// Downloads lists all at once, and blocks meanwhile.
fn download_all<'a>(lists: impl Iterator<Item = &'a Subscription>) -> Round {
    let mut round = Round::default();
    thread::scope(|scope| {
        let threads: Vec<_> = lists
            .map(|list| thread::Builder::new().spawn_scoped(scope, || list.refresh()))
            .collect();
        for thread in threads {
            match thread.ok().and_then(|thread| thread.join().ok()) {
                Some(Ok(is_new)) => round.has_news |= is_new,
                Some(Err(failure)) => round.failures.push(failure),
                None => round
                    .failures
                    .push("no thread could download a list".into()),
            }
        }
    });
    round
}
