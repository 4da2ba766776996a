//! What can go wrong with a connection while it is idle: its name moves, its peer vanishes, or
//! its buffer no longer suits the memory that is free.

use std::pin::pin;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use tokio::time::{Instant, timeout_at};

use crate::admission::Admitted;
use crate::upstream::connect::{AddressCheck, Router};
use crate::upstream::pool::{OriginConnection, Pool, SendError};

/// The bounds on how long a request on a reused connection may go unacknowledged. Between them it is
/// a quarter of `--timeout`, which leaves the rest for a new connection.
const MIN_ACK_WAIT: Duration = Duration::from_millis(250);
const MAX_ACK_WAIT: Duration = Duration::from_secs(2);

/// Sends a request on a connection from the pool.
///
/// A peer that has vanished, or that a NAT has forgotten, acknowledges nothing. The kernel can thus
/// tell it from a slow origin, which is never asked twice. It cannot see past a tunnel, so after the
/// same silence the origin's connections that have been idle all the while are closed too.
pub(super) async fn send(
    connection: &mut OriginConnection,
    request: Request<String>,
    pool: &Pool,
    timeout: Option<Duration>,
) -> Result<Response<Incoming>, SendError> {
    let limit = timeout.map_or(MAX_ACK_WAIT, |timeout| MAX_ACK_WAIT.min(timeout / 4));
    connection.limit_wait_for_ack(limit.max(MIN_ACK_WAIT));
    let (origin, began) = (connection.origin.clone(), Instant::now());
    let mut response = pin!(connection.send(request));
    let early = timeout_at(began + limit, &mut response).await;
    if !matches!(early, Ok(Ok(_))) && began.elapsed() >= limit {
        pool.close_older(&origin, began);
    }
    match early {
        Ok(outcome) => outcome,
        Err(_) => response.await,
    }
}

/// Whether a connection from the pool is as good as a new one.
pub(super) fn is_fit(router: &Router, hop: &Admitted, connection: &mut OriginConnection) -> bool {
    connection.socket.buffer().suits_a_response() && !has_moved(router, hop, connection)
}

/// Whether the name that a connection was dialled for has left its address.
fn has_moved(router: &Router, hop: &Admitted, connection: &mut OriginConnection) -> bool {
    if connection
        .address_expires
        .is_some_and(|it| it <= Instant::now())
    {
        match router.check(hop, connection.socket.peer().ip()) {
            AddressCheck::Moved => return true,
            AddressCheck::HoldsUntil(later) => connection.address_expires = Some(later),
            AddressCheck::Unknown => {}
        }
    }
    false
}
