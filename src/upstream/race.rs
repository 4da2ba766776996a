//! Trying several servers with a head start for each, as in Happy Eyeballs (RFC 8305).

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use crate::net::DescriptorBudget;
use crate::util::sleep_or_wait;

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
    let mut running = VecDeque::<Pin<Box<F>>>::new();
    let (mut extra_sockets, mut errors) = (Vec::new(), Vec::new());
    loop {
        if let Some(next) = attempts.next() {
            if extra_sockets.len() < running.len() {
                match descriptors.try_extra() {
                    Some(extra) => extra_sockets.push(extra),
                    None => drop(running.pop_front()),
                }
            }
            running.push_back(Box::pin(next));
        } else if running.is_empty() {
            return Err(errors);
        }
        let mut next_is_due = pin!(sleep_or_wait((attempts.len() > 0).then_some(head_start)));
        let finished = poll_fn(|cx| {
            for (index, attempt) in running.iter_mut().enumerate() {
                if let Poll::Ready(outcome) = attempt.as_mut().poll(cx) {
                    running.remove(index);
                    return Poll::Ready(Some(outcome));
                }
            }
            next_is_due.as_mut().poll(cx).map(|()| None)
        });
        match finished.await {
            Some(Ok(success)) => return Ok(success),
            Some(Err(error)) => errors.push(error),
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;
    use crate::net::Capacity;

    /// Each attempt takes so many seconds, and succeeds or not. Gives the winner, and the seconds.
    async fn race(
        extra_sockets: usize,
        attempts: &[(u64, bool)],
    ) -> (Result<usize, Vec<usize>>, u64) {
        let descriptors = DescriptorBudget::new(Capacity {
            extra_sockets,
            ..Capacity::of(1024, 1)
        });
        let attempts = attempts
            .iter()
            .enumerate()
            .map(async |(index, &(seconds, succeeds))| {
                sleep(Duration::from_secs(seconds)).await;
                if succeeds { Ok(index) } else { Err(index) }
            });
        let began = Instant::now();
        let outcome = first_success(attempts.collect(), Duration::from_secs(2), &descriptors).await;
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
}
