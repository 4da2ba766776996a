//! The sources of the rules: files, and block lists that are downloaded and kept fresh.

mod download;
mod subscription;

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use crate::files::Diagnostics;
use crate::net::Guard;
use crate::rules::{Loader, RuleFile, Ruleset};
use crate::util::BoxError;
use subscription::Subscription;

/// All that `--filter-ruleset` names, in its order.
pub(crate) struct RuleSources(Vec<RuleSource>);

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
}

impl RuleSources {
    /// Makes the first download of each list, and blocks meanwhile.
    pub(crate) fn open(files: Vec<RuleFile>, guard: Guard) -> Result<Self, BoxError> {
        let guard = Arc::new(guard);
        let source = |file: RuleFile| match file.prefixes.is_download {
            true => Ok(RuleSource::Download(
                Subscription::new(&file, Arc::clone(&guard))?.into(),
            )),
            false => Ok::<_, BoxError>(RuleSource::File(file)),
        };
        let sources = Self(files.into_iter().map(source).collect::<Result<_, _>>()?);
        match sources.refresh().failures {
            failures if failures.is_empty() => Ok(sources),
            failures => Err(failures.join("\n").into()),
        }
    }

    pub(crate) fn paths(&self) -> Vec<PathBuf> {
        let path = |source: &RuleSource| match source {
            RuleSource::File(file) => Some(file.path.clone()),
            RuleSource::Download(_) => None,
        };
        self.0.iter().filter_map(path).collect()
    }

    pub(crate) fn has_subscriptions(&self) -> bool {
        self.subscriptions().next().is_some()
    }

    /// Whether the latest download of any list has failed.
    pub(crate) fn is_stale(&self) -> bool {
        self.subscriptions().any(Subscription::is_stale)
    }

    /// Builds the rules from the files, and from the copy of each list that is at hand.
    pub(crate) fn load(&self, mut loader: Loader) -> Result<(Ruleset, Diagnostics), Diagnostics> {
        for source in &self.0 {
            match source {
                RuleSource::File(file) => loader.read_file(file),
                RuleSource::Download(list) => list.read_into(&mut loader),
            }
        }
        loader.finish()
    }

    /// Downloads all lists at once, and blocks meanwhile.
    pub(crate) fn refresh(&self) -> Refresh {
        let mut refresh = Refresh::default();
        thread::scope(|scope| {
            let start = |list| {
                thread::Builder::new().spawn_scoped(scope, move || Subscription::refresh(list))
            };
            for download in Vec::from_iter(self.subscriptions().map(start)) {
                let outcome = download.ok().and_then(|download| download.join().ok());
                match outcome.unwrap_or_else(|| Err("no thread could download a list".into())) {
                    Ok(is_new) => refresh.has_news |= is_new,
                    Err(failure) => refresh.failures.push(failure),
                }
            }
        });
        refresh
    }

    fn subscriptions(&self) -> impl Iterator<Item = &Subscription> {
        self.0.iter().filter_map(|source| match source {
            RuleSource::Download(list) => Some(&**list),
            RuleSource::File(_) => None,
        })
    }
}
