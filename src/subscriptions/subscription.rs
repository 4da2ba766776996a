//! One block list at a URL, and its latest good copy.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
use url::{Position, Url};

use super::download::{Download, Downloader, MAX_LIST_SIZE};
use crate::files::Rereadable;
use crate::net::Guard;
use crate::rules::{Loader, Prefixes, RuleFile};
use crate::util::BoxError;

/// A list that is downloaded.
pub(super) struct Subscription {
    /// The URL without its credentials and its query, which is all that is ever shown.
    name: String,
    prefixes: Prefixes,
    downloader: Downloader,
    /// Kept whole, since the rules are built anew when any source changes.
    copy: ArcSwap<Download>,
    is_stale: AtomicBool,
}

impl Subscription {
    pub(super) fn new(file: &RuleFile, guard: Arc<Guard>) -> Result<Self, BoxError> {
        let typed = file.path.to_string_lossy();
        let before_query = typed.split('?').next().unwrap_or_default();
        // The secret of a second URL would be shown, and sent, as a part of the first.
        if typed.trim().contains(char::is_whitespace)
            || before_query
                .split([',', ';'])
                .skip(1)
                .any(|part| part.contains("://"))
        {
            return Err("a URL in --filter-ruleset holds a space or another URL; give the flag once for each".into());
        }
        let url = Url::parse(&typed);
        let url =
            url.map_err(|cause| format!("a URL in --filter-ruleset cannot be parsed: {cause}"))?;
        Ok(Self {
            name: format!(
                "{}://{}",
                url.scheme(),
                &url[Position::BeforeHost..Position::AfterPath]
            ),
            prefixes: file.prefixes,
            downloader: Downloader::new(url, guard)?,
            copy: ArcSwap::default(),
            is_stale: false.into(),
        })
    }

    pub(super) fn is_stale(&self) -> bool {
        self.is_stale.load(Relaxed)
    }

    pub(super) fn read_into(&self, loader: &mut Loader) {
        self.read(&self.copy.load_full(), loader);
    }

    /// Downloads the list, and keeps it if it is good. True if it has changed.
    pub(super) fn refresh(&self) -> Result<bool, String> {
        let outcome = self.replace_copy();
        self.is_stale.store(outcome.is_err(), Relaxed);
        outcome
    }

    fn replace_copy(&self) -> Result<bool, String> {
        let old = self.copy.load_full();
        let new = self.downloader.download(&old);
        let Some(new) = new.map_err(|cause| format!("cannot download {}: {cause}", self.name))?
        else {
            return Ok(false);
        };
        let is_new = new.body != old.body;
        // A bad list must not hold up the others, so it is tried alone. The first copy needs no trial,
        // as it is about to be loaded, and fails the start.
        if is_new && !old.body.is_empty() {
            let mut trial = Loader::default();
            self.read(&new, &mut trial);
            trial.finish().map_err(|errors| format!("{errors:#}"))?;
        }
        self.copy.store(Arc::new(new));
        Ok(is_new)
    }

    fn read(&self, copy: &Download, loader: &mut Loader) {
        loader.read(
            &self.name,
            self.prefixes,
            Rereadable::from_bytes(&copy.body, MAX_LIST_SIZE),
        );
    }
}
