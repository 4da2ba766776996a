//! Trying several servers with a head start for each, as in Happy Eyeballs (RFC 8305).

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::net::DescriptorBudget;

/// The first success among attempts that each take a socket, or else all of their errors.
///
/// The next attempt starts when one fails, or after `head_start`. Earlier ones go on beside it, so
/// that each has all of the caller's time. If no extra socket is free, the oldest ends instead.
pub(super) async fn first_success<T, E, F: Future<Output = Result<T, E>>>(
    attempts: Vec<F>,
    head_start: Duration,
    descriptors: &DescriptorBudget,
) -> Result<T, Vec<E>> {
    let mut attempts = attempts.into_iter();
    let mut running = VecDeque::new();
    let mut extra_sockets = Vec::new();
    let mut errors = Vec::new();
    loop {
        if let Some(next) = attempts.next() {
            if extra_sockets.len() < running.len() {
                if let Some(extra) = descriptors.try_extra() {
                    extra_sockets.push(extra);
                } else {
                    running.pop_front();
                }
            }
            running.push_back(Box::pin(next));
        } else if running.is_empty() {
            return Err(errors);
        }
        tokio::select! {
            biased;
            outcome = poll_fn(|cx| poll_any(&mut running, cx)) => match outcome {
                Ok(success) => return Ok(success),
                Err(error) => errors.push(error),
            },
            () = sleep(head_start), if attempts.len() > 0 => {}
        }
    }
}

/// Takes the oldest attempt that has ended out of `running`.
fn poll_any<F: Future>(
    running: &mut VecDeque<Pin<Box<F>>>,
    cx: &mut Context<'_>,
) -> Poll<F::Output> {
    for (index, attempt) in running.iter_mut().enumerate() {
        if let Poll::Ready(outcome) = attempt.as_mut().poll(cx) {
            running.remove(index);
            return Poll::Ready(outcome);
        }
    }
    Poll::Pending
}

/// The success of `first`, or of a `fallback` that starts when that fails or after `head_start`.
/// Both take a socket, so if no extra one is free, the fallback waits for the failure.
pub(super) async fn with_fallback<T, E>(
    first: impl Future<Output = Result<T, E>>,
    head_start: Duration,
    fallback: impl Future<Output = Result<T, E>>,
    descriptors: &DescriptorBudget,
) -> Result<T, (E, E)> {
    let mut first = pin!(first);
    let mut fallback = pin!(fallback);
    let outcome = if let Ok(outcome) = timeout(head_start, &mut first).await {
        outcome
    } else {
        let extra_socket = descriptors.try_extra();
        tokio::select! {
            biased;
            outcome = &mut first => outcome,
            outcome = &mut fallback, if extra_socket.is_some() => return match outcome {
                Ok(success) => Ok(success),
                Err(second) => first.await.map_err(|error| (error, second)),
            },
        }
    };
    match outcome {
        Ok(success) => Ok(success),
        Err(error) => fallback.await.map_err(|second| (error, second)),
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;
    use crate::net::Capacity;

    const HEAD_START: Duration = Duration::from_secs(2);

    fn budget(extra_sockets: usize) -> std::sync::Arc<DescriptorBudget> {
        DescriptorBudget::new(Capacity {
            extra_sockets,
            ..Capacity::of(1024, 1)
        })
    }

    /// An attempt that takes so many seconds, and succeeds or not.
    async fn attempt((index, &(seconds, succeeds)): (usize, &(u64, bool))) -> Result<usize, usize> {
        sleep(Duration::from_secs(seconds)).await;
        if succeeds { Ok(index) } else { Err(index) }
    }

    /// The winner, and the seconds that it took.
    async fn race(
        extra_sockets: usize,
        attempts: &[(u64, bool)],
    ) -> (Result<usize, Vec<usize>>, u64) {
        let attempts = attempts.iter().enumerate().map(attempt);
        let began = Instant::now();
        let outcome = first_success(attempts.collect(), HEAD_START, &budget(extra_sockets)).await;
        (outcome, began.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_attempt_delays_the_next_by_its_head_start_and_a_failed_one_not_at_all() {
        assert_eq!(race(9, &[(999, true), (1, true)]).await, (Ok(1), 3));
        assert_eq!(race(9, &[(0, false), (1, true)]).await, (Ok(1), 1));
        assert_eq!(
            race(9, &[(5, false), (1, false)]).await,
            (Err(vec![1, 0]), 5)
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_attempt_keeps_all_of_its_time_while_sockets_are_free() {
        let attempts = [(100, true), (999, true), (200, true)];
        assert_eq!(race(2, &attempts).await, (Ok(0), 100));
        assert_eq!(race(1, &attempts).await, (Ok(2), 204));
    }

    #[tokio::test(start_paused = true)]
    async fn a_fallback_starts_early_only_if_a_socket_is_free() {
        for (extra_sockets, first, fallback, wanted) in [
            (1, (1, true), (0, true), (Ok(0), 1)),
            (1, (1, false), (5, true), (Ok(1), 6)),
            (1, (9, true), (1, true), (Ok(1), 3)),
            (1, (9, true), (1, false), (Ok(0), 9)),
            (1, (3, false), (5, false), (Err((0, 1)), 7)),
            (0, (9, true), (1, true), (Ok(0), 9)),
            (0, (9, false), (1, true), (Ok(1), 10)),
        ] {
            let began = Instant::now();
            let descriptors = budget(extra_sockets);
            let first = attempt((0, &first));
            let fallback = attempt((1, &fallback));
            let outcome = with_fallback(first, HEAD_START, fallback, &descriptors).await;
            assert_eq!((outcome, began.elapsed().as_secs()), wanted);
        }
    }
}
