//! Where new connections of plain HTTP/1 wait while the line for memory is long.
//!
//! A request in line takes hyper's buffers, and a connection in the lobby a quarter of that. The kernel's
//! queue would take less still, but a health check could not pass those who wait there.

use std::future::poll_fn;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use super::limiter::ConnectionPermit;
use super::stream::{ClientStream, InstrumentedStream};
use super::timeouts::Timeouts;
use crate::proxy::{Proxy, is_service_path};
use crate::util::Deadline;

/// How often the first in the lobby looks for room.
const RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// The lobby. Its connections queue for a lock, and so leave in their order of arrival.
pub(crate) struct Lobby {
    front: Mutex<()>,
    length: AtomicUsize,
    max_length: usize,
}

impl Lobby {
    pub(crate) fn new(max_length: usize) -> Self {
        Self {
            front: Mutex::default(),
            length: 0.into(),
            max_length,
        }
    }

    pub(crate) fn is_needed(&self, proxy: &Proxy) -> bool {
        self.length.load(Relaxed) > 0 || !proxy.fetcher.memory.make_room_in_line()
    }

    /// Waits until a connection is to be served, for `--timeout` at most. False if it is to close.
    pub(crate) async fn pass(
        &self,
        stream: &mut InstrumentedStream<impl ClientStream>,
        permit: &ConnectionPermit,
        proxy: &Proxy,
        timeouts: Timeouts,
    ) -> bool {
        let activity = &permit.activity;
        activity.footprint().note_lobby(true);
        let is_for_image = tokio::select! {
            start = poll_fn(|cx| stream.poll_start(cx).map_ok(is_for_image)) => start,
            _ = activity.expiry(timeouts) => return false,
            () = permit.stop_requested() => return false,
        };
        let Ok(is_for_image) = is_for_image else {
            return false;
        };
        // With no room even here, it goes on to be refused.
        if is_for_image
            && self.length.load(Relaxed) < self.max_length
            && proxy.fetcher.memory.has_room_for_request()
        {
            // It is not idle, and so is not evicted.
            let _request = permit.begin_request(http::Version::HTTP_11, Deadline::default());
            self.length.fetch_add(1, Relaxed);
            let turn = timeout(proxy.fetcher.max_wait(), self.turn(permit, proxy));
            let has_left = tokio::select! {
                _ = turn => false,
                () = poll_fn(|cx| stream.poll_closed(cx)) => true,
            };
            self.length.fetch_sub(1, Relaxed);
            if has_left {
                return false;
            }
        }
        activity.footprint().note_lobby(false);
        true
    }

    async fn turn(&self, permit: &ConnectionPermit, proxy: &Proxy) {
        let _front = self.front.lock().await;
        while !proxy.fetcher.memory.allows_entry() {
            sleep(RETRY_INTERVAL).await;
        }
        permit.activity.footprint().note_lobby(false);
    }
}

fn is_for_image(start: &[u8]) -> bool {
    let path = start.split(|byte| b" ?".contains(byte)).nth(1);
    let path = path.and_then(|path| str::from_utf8(path).ok());
    path.is_some_and(|path| !is_service_path(path))
}
