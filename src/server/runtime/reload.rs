//! Reads keys, rules and the certificate again, on SIGHUP or when their files change.

use std::sync::Arc;

use tokio::signal::unix::Signal;
use tracing::{info, warn};

use crate::files::ReloadTrigger;
use crate::server::state::Server;
use crate::telemetry::ReloadKind;
use crate::util::{BoxError, sleep_or_wait};

pub(crate) async fn watch(mut hang_up: Signal, server: Arc<Server>) {
    loop {
        let trigger = tokio::select! {
            Some(()) = hang_up.recv() => ReloadTrigger::Signal,
            () = sleep_or_wait(server.settings.reload_interval) => ReloadTrigger::Timer,
        };
        let server = Arc::clone(&server);
        let _ = tokio::task::spawn_blocking(move || reload(&server, trigger)).await;
    }
}

fn reload(server: &Server, trigger: ReloadTrigger) {
    let (keys, rules) = (&server.proxy.keys, &server.proxy.admission.rules);
    if record(server, ReloadKind::Keys, keys.reload(trigger)) {
        info!(count = keys.count(), "Reloaded keys");
    }
    let certificate = server.settings.certificate.as_ref();
    if record(
        server,
        ReloadKind::Certificate,
        certificate.and_then(|certificate| certificate.reload(trigger)),
    ) {
        info!("Reloaded the certificate");
    }
    if record(server, ReloadKind::Rules, rules.reload(trigger)) {
        let count = rules.current().rule_count();
        if let Some(metrics) = &server.proxy.telemetry.metrics {
            metrics.reloads.set_rule_count(count);
        }
        info!(count, "Reloaded rules");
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
        metrics.reloads.count(what, outcome.is_ok());
    }
    if let Err(failure) = &outcome {
        for cause in format!("{failure:#}").lines() {
            warn!("Reload failed, keeping the old {what}: {cause}");
        }
    }
    outcome.is_ok()
}
