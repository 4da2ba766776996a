//! A waker for state machines that are polled together in one task.
//!
//! hyper's client is a connection, a sender and a body that talk through channels, and expects a
//! task for the connection. We poll them all from the request's task, which saves a hand-off for
//! each message. Each message would still wake that task, and have it polled again for nothing.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;

/// The limit on polls in a row before the task yields to others.
const MAX_POLLS: usize = 4;

/// A waker that passes a wake-up on only while a task is waiting.
pub(super) struct WakeRelay {
    state: Arc<RelayState>,
    waker: Waker,
}

/// Whether there has been a wake-up since the last poll began, and the task that waits for one.
#[derive(Default)]
struct RelayState(Mutex<(bool, Option<Waker>)>);

impl WakeRelay {
    pub(super) fn new() -> Self {
        let state = Arc::new(RelayState::default());
        Self {
            waker: Arc::clone(&state).into(),
            state,
        }
    }

    /// Runs `poll` until it is ready, or has nothing left to do before a wake-up from outside.
    pub(super) fn drive<T>(
        &self,
        cx: &Context<'_>,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        for _ in 0..MAX_POLLS {
            *self.state.0.lock() = (false, None);
            if let Poll::Ready(outcome) = poll(&mut Context::from_waker(&self.waker)) {
                return Poll::Ready(outcome);
            }
            let (is_woken, task) = &mut *self.state.0.lock();
            if !*is_woken {
                *task = Some(cx.waker().clone());
                return Poll::Pending;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Forgets the task or the pool that was waiting, which is to be woken no more.
    pub(super) fn reset(&self) {
        self.state.0.lock().1 = None;
    }
}

impl Wake for RelayState {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let (_, task) = std::mem::replace(&mut *self.0.lock(), (true, None));
        task.into_iter().for_each(Waker::wake);
    }
}
