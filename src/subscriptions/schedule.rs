//! When lists are downloaded again, and how new rules come into force in a running proxy.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::{RuleSources, Subscription, download_all};
use crate::files::ReloadTrigger;
use crate::telemetry::{ReloadKind, Telemetry};
use crate::upstream::Fetcher;
use crate::util::Deadline;

/// The longest wait after a download has failed, or the reload that followed it.
const MAX_RETRY_DELAY: Duration = Duration::from_mins(10);

/// Keeps a proxy's rules up to date with their sources.
pub(crate) struct RuleUpdater {
    sources: Arc<RuleSources>,
    fetcher: Arc<Fetcher>,
    telemetry: Arc<Telemetry>,
    download_wanted: Notify,
}

impl RuleUpdater {
    /// Downloads get a task of their own, so that a slow one holds up no new key or deny rule.
    pub(crate) fn start(
        sources: Arc<RuleSources>,
        fetcher: Arc<Fetcher>,
        telemetry: Arc<Telemetry>,
    ) -> Arc<Self> {
        let updater = Arc::new(Self {
            sources,
            fetcher,
            telemetry,
            download_wanted: Notify::new(),
        });
        if updater.sources.began_with_copy {
            updater.download_now();
        }
        if updater.sources.subscriptions().next().is_some() {
            tokio::spawn(Arc::clone(&updater).keep_lists_fresh());
        }
        updater
    }

    /// Has the lists downloaded ahead of their time.
    pub(crate) fn download_now(&self) {
        self.download_wanted.notify_one();
    }

    /// Builds the rules anew from the files and from the lists at hand, and blocks meanwhile.
    pub(crate) fn reload(&self, trigger: ReloadTrigger) {
        let rules = &self.fetcher.admission.rules;
        if !self
            .telemetry
            .record_reload(ReloadKind::Rules, rules.reload(trigger))
        {
            return;
        }
        self.fetcher.close_listed_connections();
        let rules = rules.current();
        if let Some(metrics) = &self.telemetry.metrics {
            metrics.reloads.set_rule_count(rules.rule_count());
        }
        info!(
            count = rules.rule_count(),
            report_only = rules.trial_count(),
            "Reloaded rules"
        );
    }

    async fn keep_lists_fresh(self: Arc<Self>) {
        loop {
            let updater = Arc::clone(&self);
            let delay = spawn_blocking(move || updater.next_delay()).await;
            tokio::select! {
                () = self.download_wanted.notified() => {}
                () = Deadline::after(delay.unwrap_or(Some(MAX_RETRY_DELAY))).passed() => {}
            }
            let updater = Arc::clone(&self);
            let _ = spawn_blocking(move || updater.refresh_lists()).await;
        }
    }

    /// The time until the next download, if one is due at all. It blocks while a reload is under way.
    fn next_delay(&self) -> Option<Duration> {
        let interval = self.sources.refresh_interval?;
        let is_stale = self.sources.subscriptions().any(Subscription::is_stale);
        if is_stale || self.fetcher.admission.rules.has_failed() {
            return Some(interval.min(MAX_RETRY_DELAY));
        }
        Some(interval)
    }

    fn refresh_lists(&self) {
        let round = download_all(self.sources.subscriptions());
        let mut unsaved = Vec::new();
        for list in self.sources.subscriptions() {
            list.save_pause();
            unsaved.extend(list.save().err());
        }
        for cause in round.failures.iter().flat_map(|failure| failure.lines()) {
            warn!("Reload failed for one list, whose last good copy stays in force: {cause}");
        }
        for cause in &unsaved {
            warn!(
                "{cause}; the list is in force, but a start would need its host or an older copy"
            );
        }
        if let Some(metrics) = &self.telemetry.metrics {
            metrics
                .reloads
                .record(ReloadKind::Lists, !round.failures.is_empty());
            metrics.reloads.set_unsaved_lists(unsaved.len());
        }
        // An earlier download may have found no memory for its rules.
        if round.has_news || self.fetcher.admission.rules.has_failed() {
            self.reload(ReloadTrigger::Download);
        }
    }
}
