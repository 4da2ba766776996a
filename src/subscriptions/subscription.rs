//! One block list at a URL, and its latest good copy.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tracing::{info, warn};
use url::{Position, Url};

use super::Settings;
use super::copies::CopyFile;
use super::download::{BadStatus, Download, MAX_LIST_SIZE, download};
use super::hops::ListClient;
use super::pause::Pause;
use crate::files::Source;
use crate::memory::Memory;
use crate::net::urls;
use crate::rules::{Loader, Prefixes, RuleFile};
use crate::util::BoxError;

/// The least number of entries of a list that may not lose nine tenths of them.
const MIN_GUARDED_ENTRIES: usize = 100;
const MAY_BE_CUT: &str =
    "it ends in the middle of a line, and has no length to show that it is whole";

/// A list that is downloaded.
pub(super) struct Subscription {
    /// The URL without its credentials and its query, which is all that is ever shown.
    name: String,
    prefixes: Prefixes,
    client: ListClient,
    memory: Memory,
    /// Kept whole, since the rules are built anew when any source changes.
    copy: ArcSwapOption<Download>,
    file: Option<CopyFile>,
    /// Whether the file holds that copy.
    is_saved: AtomicBool,
    is_stale: AtomicBool,
    /// The latest pause, which may be over.
    pause: ArcSwapOption<Pause>,
    /// Whether that began in this process, and has yet to be written.
    has_new_pause: AtomicBool,
    min_pause: Duration,
}

impl Subscription {
    pub(super) fn new(file: &RuleFile, settings: &Settings) -> Result<Self, BoxError> {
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
        let url = Url::parse(&typed)
            .map_err(|cause| format!("a URL in --filter-ruleset cannot be parsed: {cause}"))?;
        let name = format!(
            "{}://{}",
            url.scheme(),
            &url[Position::BeforeHost..Position::AfterPath]
        );
        let mut prefixes = file.prefixes;
        prefixes.has_secret = urls::has_credentials(&url) || url.query().is_some();
        let folder = settings.list_dir.as_deref();
        Ok(Self {
            file: folder
                .map(|folder| CopyFile::new(folder, &url, &name))
                .transpose()?,
            name,
            prefixes,
            client: ListClient::new(url, Arc::clone(&settings.guard))?,
            memory: settings.memory.clone(),
            copy: ArcSwapOption::empty(),
            is_saved: false.into(),
            is_stale: false.into(),
            pause: ArcSwapOption::empty(),
            has_new_pause: false.into(),
            min_pause: settings.min_pause,
        })
    }

    pub(super) fn has_copy(&self) -> bool {
        self.copy.load().is_some()
    }

    pub(super) fn is_saved(&self) -> bool {
        self.is_saved.load(Relaxed)
    }

    pub(super) fn is_stale(&self) -> bool {
        self.is_stale.load(Relaxed)
    }

    pub(super) fn read_into(&self, loader: &mut Loader) {
        if let Some(copy) = self.copy.load_full() {
            let content = Source::from_bytes(&copy.body, MAX_LIST_SIZE);
            loader.read(&self.name, self.prefixes, content);
        }
    }

    /// Takes the pause in the folder, and the copy if there is a good one.
    pub(super) fn restore(&self) {
        let pause = self.pause_file().and_then(|path| Pause::read(&path).ok());
        self.pause.store(pause.map(Arc::new));
        let Some(file) = &self.file else {
            return;
        };
        if let Err(cause) = self.restore_from(file) {
            warn!(
                "{} is not used for {}: {cause}",
                file.path.display(),
                self.name
            );
        }
    }

    fn restore_from(&self, file: &CopyFile) -> Result<(), BoxError> {
        if let Some(copy) = file.read(&self.memory)? {
            self.count_entries(&copy)?;
            info!(list = self.name, file = %file.path.display(), "Starting from a copy");
            self.copy.store(Some(copy.into()));
            self.is_saved.store(true, Relaxed);
        }
        Ok(())
    }

    /// Writes the copy to the folder, unless it is there.
    pub(super) fn save(&self) -> Result<(), String> {
        let (Some(file), Some(copy)) = (&self.file, self.copy.load_full()) else {
            return Ok(());
        };
        // A stale copy that has gone from the folder is one that the operator has deleted.
        if self.is_saved.load(Relaxed) && (self.is_stale() || file.is_whole(&self.memory)) {
            return Ok(());
        }
        let outcome = file.write(&copy);
        self.is_saved.store(outcome.is_ok(), Relaxed);
        outcome
            .map_err(|cause| format!("cannot keep a copy of {} in --list-dir: {cause}", self.name))
    }

    /// Leaves the host alone for as long as it has asked, and no less than the least pause.
    pub(super) fn pause(&self, cause: &str, retry_after: Option<Duration>) {
        let length = retry_after.unwrap_or_default().max(self.min_pause);
        self.pause.store(Some(Pause::new(length, cause).into()));
        self.has_new_pause.store(true, Relaxed);
    }

    /// Writes a new pause to the folder, or removes one that is over.
    pub(super) fn save_pause(&self) {
        let (Some(path), Some(pause)) = (self.pause_file(), self.pause.load_full()) else {
            return;
        };
        if pause.remaining().is_none() {
            let _ = fs::remove_file(path);
        } else if self.has_new_pause.swap(false, Relaxed)
            && let Err(cause) = pause.write(&path)
        {
            warn!("cannot write {}: {cause}", path.display());
        }
    }

    fn pause_file(&self) -> Option<PathBuf> {
        Some(self.file.as_ref()?.path.with_extension("pause"))
    }

    /// Why the list is not asked for now, if it is not.
    fn explain_pause(&self) -> Option<String> {
        let pause = self.pause.load_full()?;
        let seconds = pause.remaining()?.as_secs() + 1;
        Some(format!(
            "{}; its host is left alone for {seconds} s more; to ask now, {}",
            pause.cause(),
            restart_without(self.pause_file())
        ))
    }

    /// Downloads the list unless it is paused, and keeps it if it is good. True if it has changed.
    pub(super) fn refresh(&self) -> Result<bool, String> {
        let outcome = match self.explain_pause() {
            Some(reason) => Err(reason),
            None => self.replace_copy(),
        };
        let was_stale = self.is_stale.swap(outcome.is_err(), Relaxed);
        if was_stale && outcome.is_ok() {
            info!(list = self.name, "The list is being downloaded again");
        }
        outcome
    }

    /// Every failure pauses the list, but for a doubtful successor, which the operator may accept at once.
    fn replace_copy(&self) -> Result<bool, String> {
        let old = self.copy.load_full();
        let failure = |cause: BoxError| {
            let message = format!("cannot download {}: {cause}", self.name);
            let status: Option<&BadStatus> = cause.downcast_ref();
            self.pause(&message, status.and_then(|status| status.retry_after));
            message
        };
        let Some(new) = self.download(old.as_deref()).map_err(failure)? else {
            return Ok(false);
        };
        if new.body.is_empty() && !self.prefixes.is_except {
            return Err(failure("the body is empty".into()));
        }
        let is_new = old.as_ref().is_none_or(|old| new.body != old.body);
        if let Some(old) = &old {
            if is_new {
                self.check_successor(old, &new)?;
            }
        } else if self.file.is_some() {
            // A first copy is about to be loaded, and so needs a check of its own only if it is saved.
            self.count_entries(&new)
                .inspect_err(|cause| self.pause(cause, None))?;
        }
        if is_new || old.is_some_and(|old| old.conditions != new.conditions) {
            self.is_saved.store(false, Relaxed);
        }
        self.copy.store(Some(new.into()));
        Ok(is_new)
    }

    /// A first copy that may be cut is downloaded again, since two are hardly cut at the same byte.
    fn download(&self, old: Option<&Download>) -> Result<Option<Download>, BoxError> {
        let first = match download(&self.client, &self.memory, old)? {
            Some(first) if first.may_be_cut && old.is_none() => first,
            other => return Ok(other),
        };
        match download(&self.client, &self.memory, None)? {
            Some(second) if !second.may_be_cut || second.body == first.body => Ok(Some(second)),
            _ => Err(MAY_BE_CUT.into()),
        }
    }

    /// Fails unless a new copy loads, and seems whole. It is tried alone, so that it holds up no other list.
    fn check_successor(&self, old: &Download, new: &Download) -> Result<(), String> {
        let before = self.count_entries(old)?;
        let after = self.count_entries(new)?;
        let has_no_exceptions = self.prefixes.is_except && after == 0;
        let doubt = if new.may_be_cut {
            MAY_BE_CUT.into()
        } else if before >= MIN_GUARDED_ENTRIES && after <= before / 10 && !has_no_exceptions {
            format!("its {before} entries have become {after}, as when a list has moved")
        } else {
            return Ok(());
        };
        let remedy = restart_without(self.file.as_ref().map(|file| file.path.clone()));
        Err(format!("{}: {doubt}; to accept it, {remedy}", self.name))
    }

    fn count_entries(&self, copy: &Download) -> Result<usize, String> {
        let content = Source::from_bytes(&copy.body, MAX_LIST_SIZE);
        Loader::count_entries(&self.name, self.prefixes, content)
            .map_err(|errors| format!("{errors:#}"))
    }
}

/// How the operator makes camod forget what it keeps in memory, and perhaps in a file.
fn restart_without(file: Option<PathBuf>) -> String {
    match file {
        Some(path) => format!("delete {} and restart camod", path.display()),
        None => "restart camod".into(),
    }
}
