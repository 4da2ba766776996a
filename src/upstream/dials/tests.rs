//! Handing dials from one request to the next, on a paused clock.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::task::{JoinHandle, yield_now};
use tokio::time::{advance, sleep};
use tower::service_fn;
use tower::util::BoxCloneSyncService;

use super::*;

const HANDSHAKE: Duration = Duration::from_secs(3);

/// A connection is the number of its dial. A dial to a URL that ends in `fail` fails.
struct Rig(Dialler<BoxCloneSyncService<&'static str, usize, BoxError>, usize>);

impl Rig {
    fn new() -> Self {
        let dials = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&dials);
        let connector = service_fn(move |url: &str| {
            let (number, fails) = (dials.load(Relaxed), url.ends_with("fail"));
            async move {
                sleep(HANDSHAKE).await;
                if fails { Err("no".into()) } else { Ok(number) }
            }
        });
        Self(Dialler::new(
            BoxCloneSyncService::new(connector),
            move || _ = counted.fetch_add(1, Relaxed),
        ))
    }

    async fn connect(&self, url: &'static str) -> Option<usize> {
        let caller = Caller::of(&url.parse().unwrap());
        let (connection, has_dialled) = caller.await_response(self.0.clone().call(url)).await;
        assert!(has_dialled);
        connection.ok()
    }

    /// As the client does when a pooled connection comes first.
    async fn abandon(&self, url: &'static str) -> JoinHandle<Result<usize, BoxError>> {
        let mut dial = self.0.clone().call(url);
        let poll_once = poll_fn(|cx| Poll::Ready(dial.as_mut().poll(cx).is_ready()));
        let caller = Caller::of(&url.parse().unwrap());
        assert_eq!(caller.await_response(poll_once).await, (false, false));
        let orphan = tokio::spawn(dial);
        sleep(Duration::from_millis(1)).await;
        orphan
    }
}

#[tokio::test(start_paused = true)]
async fn one_dial_passes_from_request_to_request() {
    let rig = Rig::new();
    let first = rig.abandon("https://a.test/1").await;
    let second = rig.abandon("https://a.test/2").await;
    assert_eq!(rig.connect("https://a.test:443/3").await, Some(1));
    assert!(first.await.unwrap().is_err() && second.await.unwrap().is_err());
}

#[tokio::test(start_paused = true)]
async fn a_dial_is_adopted_once_and_only_from_a_request_that_has_left_it() {
    let rig = Rig::new();
    rig.abandon("https://a.test/").await;
    let connect = || rig.connect("https://a.test/");
    let late = async {
        yield_now().await;
        connect().await
    };
    let all = tokio::join!(connect(), connect(), late);
    assert_eq!(all, (Some(1), Some(2), Some(3)));
}

#[tokio::test(start_paused = true)]
async fn a_dial_never_passes_to_another_origin() {
    for other in [
        "https://b.test/",
        "http://a.test/",
        "https://a.test:444/",
        "http://a.test:443/",
        "https://a.test.b.test/",
    ] {
        let rig = Rig::new();
        let orphan = rig.abandon("https://a.test/").await;
        assert_eq!(rig.connect(other).await, Some(2), "{other}");
        assert_eq!(orphan.await.unwrap().unwrap(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_dial_is_left_to_end_by_itself() {
    let rig = Rig::new();
    let orphan = rig.abandon("https://a.test/").await;
    advance(MAX_ADOPTED_AGE).await;
    assert_eq!(rig.connect("https://a.test/").await, Some(2));
    assert_eq!(orphan.await.unwrap().unwrap(), 1);
    assert!(rig.0.0.orphans.lock().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_request_dials_for_itself_when_the_adopted_dial_fails() {
    let rig = Rig::new();
    let orphan = rig.abandon("https://a.test/fail").await;
    assert_eq!(rig.connect("https://a.test/").await, Some(2));
    assert_eq!(orphan.await.unwrap().unwrap_err().to_string(), NOT_NEEDED);
    assert_eq!(rig.connect("https://a.test/fail").await, None);
}
