//! When a closing connection is dropped, on a paused clock.

use super::*;

async fn time_taken(wait: impl Future<Output = ()>) -> Duration {
    let began = Instant::now();
    wait.await;
    began.elapsed()
}

#[tokio::test(start_paused = true)]
async fn lingering_leaves_time_for_what_is_still_on_its_way() {
    for (bytes, wanted) in [
        (0, LINGER),
        (100_000, Duration::from_secs(6)),
        (1 << 30, MAX_DELIVERY_TIME),
    ] {
        let activity = Activity::new(&Memory::default());
        activity.note_handed_over(bytes);
        assert_eq!(
            time_taken(activity.linger(Timeouts::default())).await,
            wanted
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_eviction_cuts_the_lingering_short() {
    let activity = Activity::new(&Memory::default());
    activity.note_handed_over(1 << 30);
    activity.note_eviction();
    assert_eq!(
        time_taken(activity.linger(Timeouts::default())).await,
        MAX_DELIVERY_TIME_IF_EVICTED
    );
}

#[tokio::test(start_paused = true)]
async fn a_handshake_is_not_soon_taken_for_idle() {
    let [plain, unfinished, finished] = [(); 3].map(|()| Activity::new(&Memory::default()));
    unfinished.note_handshake();
    finished.note_handshake();
    drop(finished.begin_request(http::Version::HTTP_2, Deadline::default()));
    tokio::time::advance(MIN_IDLE_TIME_IN_HANDSHAKE / 2).await;
    assert_eq!(
        [plain, unfinished, finished].map(|one| one.is_idle_for(LINGER)),
        [true, false, true]
    );
}

#[tokio::test(start_paused = true)]
async fn only_a_new_connection_is_waited_for() {
    let stop = CancellationToken::new();
    stop.cancel();
    let (new, used) = (
        Activity::new(&Memory::default()),
        Activity::new(&Memory::default()),
    );
    drop(used.begin_request(http::Version::HTTP_11, Deadline::default()));
    assert_eq!(time_taken(used.stop_requested(&stop)).await, Duration::ZERO);
    assert_eq!(time_taken(new.stop_requested(&stop)).await, LINGER);
    assert_eq!(time_taken(new.stop_requested(&stop)).await, Duration::ZERO);
}
