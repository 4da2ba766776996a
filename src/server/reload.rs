//! Reads keys, rules and the certificate again, on SIGHUP or when their files change.

use std::sync::Arc;

use tokio::signal::unix::Signal;
use tracing::{info, warn};

use super::Server;
use crate::deadline::sleep_or_wait;
use crate::live::{Failure, Occasion};
use crate::telemetry::Reloaded;

pub(super) async fn keep_current(mut hang_up: Signal, server: Arc<Server>) {
    loop {
        let occasion = tokio::select! {
            Some(()) = hang_up.recv() => Occasion::Signal,
            () = sleep_or_wait(server.settings.reload_interval) => Occasion::Timer,
        };
        let server = Arc::clone(&server);
        let _ = tokio::task::spawn_blocking(move || reload(&server, occasion)).await;
    }
}

fn reload(server: &Server, occasion: Occasion) {
    let (keys, rules) = (&server.proxy.keys, &server.proxy.admission.rules);
    if record(server, Reloaded::Keys, keys.reload(occasion)) {
        info!(count = keys.count(), "Reloaded keys");
    }
    let identity = server.settings.identity.as_ref();
    if record(
        server,
        Reloaded::Certificate,
        identity.and_then(|identity| identity.reload(occasion)),
    ) {
        info!("Reloaded the certificate");
    }
    if record(server, Reloaded::Rules, rules.reload(occasion)) {
        let count = rules.current().rule_count();
        if let Some(metrics) = &server.proxy.telemetry.metrics {
            metrics.reloads.set_rule_count(count);
        }
        info!(count, "Reloaded rules");
    }
    if let Some(robots) = &server.proxy.robots {
        let (rules, exceptions) = (&robots.rules, &robots.restrictions.exceptions);
        if record(server, Reloaded::RobotRules, rules.reload(occasion)) {
            info!(count = rules.current().count(), "Reloaded robot rules");
        }
        if record(
            server,
            Reloaded::RobotExceptions,
            exceptions.reload(occasion),
        ) {
            info!(
                count = exceptions.current().count(),
                "Reloaded robot exceptions"
            );
        }
    }
}

/// True if something new is in force.
fn record(server: &Server, what: Reloaded, outcome: Option<Result<(), Failure>>) -> bool {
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
