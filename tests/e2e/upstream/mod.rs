//! Connections to many origins: how they are made, kept and shared out.

mod dead_connections;
mod fairness;
mod issuers;
mod pool;
mod tls;
mod tls_faults;

use crate::support::Response;

/// Asserts a failed fetch whose `Proxy-Status` has this text.
#[track_caller]
fn assert_cause(response: &Response, cause: &str) {
    let status = response.header("proxy-status").unwrap_or_default();
    assert!(
        response.status == 404 && status.contains(cause),
        "{} {status}",
        response.status
    );
}
