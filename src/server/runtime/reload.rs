//! Reads the operator's files again, on SIGHUP or when they change, and keeps downloaded lists fresh.

use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use crate::files::ReloadTrigger;
use crate::server::state::Server;
use crate::telemetry::ReloadKind;
use crate::util::{BoxError, Deadline};

/// The longest wait after a download has failed, or the reload that followed it.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(600);

pub(crate) async fn watch(mut hang_up: Signal, server: Arc<Server>) {
    // Downloads have a task of their own, so that a slow one holds up no new key or deny rule.
    let refresh_wanted = Arc::new(Notify::new());
    if server.rule_sources.began_with_copy {
        refresh_wanted.notify_one();
    }
    if server.rule_sources.has_subscriptions() {
        tokio::spawn(keep_lists_fresh(
            Arc::clone(&refresh_wanted),
            Arc::clone(&server),
        ));
    }
    loop {
        let trigger = tokio::select! {
            Some(()) = hang_up.recv() => ReloadTrigger::Signal,
            () = Deadline::after(server.settings.reload_interval).passed() => ReloadTrigger::Timer,
        };
        if trigger == ReloadTrigger::Signal {
            refresh_wanted.notify_one();
        }
        let server = Arc::clone(&server);
        let _ = spawn_blocking(move || reload(&server, trigger)).await;
    }
}

async fn keep_lists_fresh(is_wanted: Arc<Notify>, server: Arc<Server>) {
    loop {
        let mut delay = server.settings.list_refresh;
        let admission = Arc::clone(&server.proxy.admission);
        let has_failed = spawn_blocking(move || admission.rules.has_failed()).await;
        if server.rule_sources.is_stale() || has_failed.unwrap_or(true) {
            delay = delay.map(|interval| interval.min(MAX_RETRY_DELAY));
        }
        tokio::select! {
            () = is_wanted.notified() => {}
            () = Deadline::after(delay).passed() => {}
        }
        let server = Arc::clone(&server);
        let _ = spawn_blocking(move || refresh_lists(&server)).await;
    }
}

fn refresh_lists(server: &Server) {
    let refresh = server.rule_sources.refresh();
    for cause in refresh.failures.iter().flat_map(|failure| failure.lines()) {
        warn!("Reload failed for one list, whose last good copy stays in force: {cause}");
    }
    for cause in &refresh.unsaved {
        warn!("{cause}; the list is in force, but a start would need its host or an older copy");
    }
    if let Some(metrics) = &server.proxy.telemetry.metrics {
        let has_failed = !refresh.failures.is_empty();
        metrics.reloads.record(ReloadKind::Lists, has_failed);
        metrics.reloads.set_unsaved_lists(refresh.unsaved.len());
    }
    // An earlier download may have found no memory for its rules.
    if refresh.has_news || server.proxy.admission.rules.has_failed() {
        reload_rules(server, ReloadTrigger::Download);
    }
}

fn reload_rules(server: &Server, trigger: ReloadTrigger) {
    let rules = &server.proxy.admission.rules;
    if record(server, ReloadKind::Rules, rules.reload(trigger)) {
        server.proxy.fetcher.close_listed_connections();
        let rules = rules.current();
        let (count, report_only) = (rules.rule_count(), rules.trial_count());
        if let Some(metrics) = &server.proxy.telemetry.metrics {
            metrics.reloads.set_rule_count(count);
        }
        info!(count, report_only, "Reloaded rules");
    }
}

fn reload(server: &Server, trigger: ReloadTrigger) {
    let keys = &server.proxy.keys;
    if record(server, ReloadKind::Keys, keys.reload(trigger)) {
        info!(count = keys.count(), ids = keys.ids(), "Reloaded keys");
    }
    let certificate = server.settings.certificate.as_ref();
    if record(
        server,
        ReloadKind::Certificate,
        certificate.and_then(|certificate| certificate.reload(trigger)),
    ) {
        info!("Reloaded the certificate");
    }
    reload_rules(server, trigger);
    let sites = &server.proxy.fetcher.sites;
    if record(server, ReloadKind::Sites, sites.reload(trigger)) {
        info!(domains = sites.count(), "Reloaded sites");
    }
    if let Some(robots) = &server.proxy.robots {
        let (rules, exceptions) = (&robots.rules, &robots.restrictions.exceptions);
        if record(server, ReloadKind::RobotRules, rules.reload(trigger)) {
            info!(count = rules.current().count(), "Reloaded robot rules");
        }
        if record(
            server,
            ReloadKind::RobotExceptions,
            exceptions.reload(trigger),
        ) {
            info!(
                count = exceptions.current().count(),
                "Reloaded robot exceptions"
            );
        }
    }
}

/// Counts and logs the outcome of a reload. True if something new is in force.
fn record(server: &Server, what: ReloadKind, outcome: Option<Result<(), BoxError>>) -> bool {
    let Some(outcome) = outcome else {
        return false;
    };
    if let Some(metrics) = &server.proxy.telemetry.metrics {
        metrics.reloads.record(what, outcome.is_err());
    }
    if let Err(failure) = &outcome {
        for cause in format!("{failure:#}").lines() {
            warn!("Reload failed, keeping the old {what}: {cause}");
        }
    }
    outcome.is_ok()
}
