//! What can go wrong with a connection while it is idle: its name moves, or its peer vanishes.

use std::time::Duration;

use tokio::time::Instant;

use crate::admission::Admitted;
use crate::upstream::connect::{AddressCheck, Router};
use crate::upstream::origin::Origin;
use crate::upstream::pool::{OriginConnection, Pool};

/// The bounds on how long a request on a reused connection may go unacknowledged. Between them it is
/// a quarter of `--timeout`, which leaves the rest for a new connection.
const MIN_ACK_WAIT: Duration = Duration::from_millis(250);
const MAX_ACK_WAIT: Duration = Duration::from_secs(2);

/// A request on a reused connection. If it ends in silence, the origin's connections that have been
/// idle all the while are closed, since they have probably died too.
pub(super) struct Reuse<'a> {
    pool: &'a Pool,
    origin: &'a Origin,
    /// When it was sent. `None` once it has a response.
    began: Option<Instant>,
    /// A client that leaves sooner, or an origin that hangs up, says nothing of the others.
    min_silence: Duration,
}

impl<'a> Reuse<'a> {
    /// A peer that has vanished, or that a NAT has forgotten, acknowledges nothing. The kernel can
    /// thus tell it from a slow origin, which is never asked twice.
    pub(super) fn begin(
        connection: &mut OriginConnection,
        pool: &'a Pool,
        origin: &'a Origin,
        timeout: Option<Duration>,
    ) -> Self {
        let limit = timeout.map_or(MAX_ACK_WAIT, |timeout| timeout / 4);
        connection.limit_wait_for_ack(limit.clamp(MIN_ACK_WAIT, MAX_ACK_WAIT));
        Self {
            pool,
            origin,
            began: Some(Instant::now()),
            min_silence: limit.min(MAX_ACK_WAIT),
        }
    }

    pub(super) fn succeed(mut self) {
        self.began = None;
    }
}

impl Drop for Reuse<'_> {
    fn drop(&mut self) {
        if let Some(began) = self
            .began
            .filter(|began| began.elapsed() >= self.min_silence)
        {
            self.pool.close_older(self.origin, began);
        }
    }
}

/// Whether the name that a connection was dialled for has left its address.
pub(super) fn has_moved(
    router: &Router,
    hop: &Admitted,
    connection: &mut OriginConnection,
) -> bool {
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
