//! The sources of the rules: files, and block lists that are downloaded and kept fresh.

mod copies;
mod download;
mod hops;
mod subscription;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{io, thread};

use crate::files::Diagnostics;
use crate::memory::Memory;
use crate::net::Guard;
use crate::rules::{Loader, RuleFile, Ruleset};
use crate::util::BoxError;
use subscription::Subscription;

/// The operator's choices for the sources.
pub(crate) struct Settings {
    pub(crate) files: Vec<RuleFile>,
    pub(crate) guard: Guard,
    pub(crate) list_dir: Option<PathBuf>,
    pub(crate) memory: Memory,
}

/// All that `--filter-ruleset` names, in its order.
pub(crate) struct RuleSources {
    sources: Vec<RuleSource>,
    memory: Memory,
    /// Whether a list began with its copy in the folder, and so has yet to be downloaded.
    pub(crate) began_with_copy: bool,
}

/// One value of `--filter-ruleset`.
enum RuleSource {
    File(RuleFile),
    Download(Box<Subscription>),
}

/// What a round of downloads has brought.
#[derive(Default)]
pub(crate) struct Refresh {
    /// Whether a list has changed, so that the rules need loading again.
    pub(crate) has_news: bool,
    /// Why each list that failed did. Its old copy stays.
    pub(crate) failures: Vec<String>,
    /// Why each copy that is not in the folder could not be written.
    pub(crate) unsaved: Vec<String>,
}

impl RuleSources {
    /// Makes the first download of each list that has no copy, and blocks meanwhile.
    pub(crate) fn open(settings: Settings) -> Result<Self, BoxError> {
        let sources = Self::download_missing(settings, copies::prepare_folder)?;
        let unsaved = sources.subscriptions().filter(|it| !it.is_saved());
        fail_on_any(&Vec::from_iter(save_all(unsaved)))?;
        Ok(sources)
    }

    /// Fails where [`open`](Self::open) would, and writes nothing.
    pub(crate) fn open_dry(settings: Settings) -> Result<Self, BoxError> {
        Self::download_missing(settings, copies::check_folder)
    }

    fn download_missing(
        settings: Settings,
        prepare: fn(&Path) -> io::Result<()>,
    ) -> Result<Self, BoxError> {
        if let Some(folder) = &settings.list_dir {
            let failure =
                |cause| format!("cannot write to --list-dir {}: {cause}", folder.display());
            prepare(folder).map_err(failure)?;
        }
        let sources = Self::with_copies(settings)?;
        let missing = sources.subscriptions().filter(|it| !it.has_copy());
        fail_on_any(&download_all(missing).failures)?;
        Ok(sources)
    }

    /// Downloads every list for a command that runs once, and saves none. Gives the failures that a copy
    /// has made up for.
    pub(crate) fn open_once(settings: Settings) -> Result<(Self, Vec<String>), BoxError> {
        let sources = Self::with_copies(settings)?;
        let failures = download_all(sources.subscriptions()).failures;
        let is_complete = sources.subscriptions().all(Subscription::has_copy);
        match is_complete {
            true => Ok((sources, failures)),
            false => Err(failures.join("\n").into()),
        }
    }

    fn with_copies(
        Settings {
            files,
            guard,
            list_dir,
            memory,
        }: Settings,
    ) -> Result<Self, BoxError> {
        let (guard, mut began_with_copy) = (Arc::new(guard), false);
        let source = |file: RuleFile| {
            if !file.prefixes.is_download {
                return Ok::<_, BoxError>(RuleSource::File(file));
            }
            let list = Subscription::new(&file, Arc::clone(&guard), list_dir.as_deref(), &memory)?;
            list.restore();
            began_with_copy |= list.has_copy();
            Ok(RuleSource::Download(list.into()))
        };
        let sources = files.into_iter().map(source).collect::<Result<_, _>>()?;
        Ok(Self {
            sources,
            memory,
            began_with_copy,
        })
    }

    pub(crate) fn paths(&self) -> Vec<PathBuf> {
        let path = |source: &RuleSource| match source {
            RuleSource::File(file) => Some(file.path.clone()),
            RuleSource::Download(_) => None,
        };
        self.sources.iter().filter_map(path).collect()
    }

    pub(crate) fn has_subscriptions(&self) -> bool {
        self.subscriptions().next().is_some()
    }

    /// Whether the latest download of any list has failed.
    pub(crate) fn is_stale(&self) -> bool {
        self.subscriptions().any(Subscription::is_stale)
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

    /// Downloads all lists at once, and blocks meanwhile.
    pub(crate) fn refresh(&self) -> Refresh {
        let mut refresh = download_all(self.subscriptions());
        refresh.unsaved = save_all(self.subscriptions()).collect();
        refresh
    }

    fn subscriptions(&self) -> impl Iterator<Item = &Subscription> {
        self.sources.iter().filter_map(|source| match source {
            RuleSource::Download(list) => Some(&**list),
            RuleSource::File(_) => None,
        })
    }
}

fn fail_on_any(failures: &[String]) -> Result<(), BoxError> {
    if failures.is_empty() {
        return Ok(());
    }
    Err(failures.join("\n").into())
}

/// Brings the folder up to date. Gives why each copy that could not be written was not.
fn save_all<'a>(lists: impl Iterator<Item = &'a Subscription>) -> impl Iterator<Item = String> {
    lists.filter_map(|list| list.save().err())
}

fn download_all<'a>(lists: impl Iterator<Item = &'a Subscription>) -> Refresh {
    let mut refresh = Refresh::default();
    thread::scope(|scope| {
        let start =
            |list| thread::Builder::new().spawn_scoped(scope, move || Subscription::refresh(list));
        for download in Vec::from_iter(lists.map(start)) {
            let outcome = download.ok().and_then(|download| download.join().ok());
            match outcome.unwrap_or_else(|| Err("no thread could download a list".into())) {
                Ok(is_new) => refresh.has_news |= is_new,
                Err(failure) => refresh.failures.push(failure),
            }
        }
    });
    refresh
}
