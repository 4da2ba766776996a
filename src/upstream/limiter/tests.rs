//! Who gets a slot when none is free, on a paused clock.

use tokio::time::advance;

use super::*;

const STALL: Duration = Duration::from_millis(1100);
const UNLIMITED: MaxRequests = MaxRequests {
    chosen: None,
    affordable: usize::MAX,
    with_line: usize::MAX,
};

/// A limiter that is full with these fetches, each a host and the last byte of its address.
fn full_with(fetches: &[(&str, u8)]) -> (Arc<RequestLimiter>, Vec<Permit>) {
    let evictions = IntCounter::new("evictions", "help").unwrap();
    let limiter = RequestLimiter::new(
        MaxRequests {
            chosen: Some(fetches.len()),
            ..UNLIMITED
        },
        Memory::default(),
        evictions,
    );
    let permits = fetches
        .iter()
        .map(|&fetch| begin(limiter.try_acquire(false).unwrap(), fetch))
        .collect();
    assert!(limiter.try_acquire(false).is_none());
    (limiter, permits)
}

fn origin(host: &str) -> Origin {
    Origin::of(&format!("http://{host}/").parse().unwrap()).unwrap()
}

fn begin(permit: Permit, (host, last): (&str, u8)) -> Permit {
    permit
        .site
        .note(&origin(host), Some([192, 0, 2, last].into()));
    permit
}

async fn newcomer(limiter: &Arc<RequestLimiter>, fetch: (&str, u8)) -> Option<Permit> {
    let addresses = || async { Ok(vec![[192, 0, 2, fetch.1].into()]) };
    let permit = limiter.acquire(&origin(fetch.0), addresses).await;
    Some(begin(permit.ok()?, fetch))
}

/// A letter for each permit: `x` if its fetch was evicted.
fn evicted(permits: &[Permit]) -> String {
    let cx = std::task::Context::from_waker(std::task::Waker::noop());
    let letter = |permit: &Permit| {
        if permit.poll_evicted(&cx).is_ready() {
            'x'
        } else {
            '-'
        }
    };
    permits.iter().map(letter).collect()
}

#[tokio::test(start_paused = true)]
async fn the_largest_site_gives_up_stalled_fetches_until_the_newcomer_is_its_equal() {
    let (limiter, permits) =
        full_with(&[[("small.test", 1)].as_slice(), &[("big.test", 2); 4]].concat());
    assert!(newcomer(&limiter, ("new.test", 3)).await.is_none());
    advance(STALL).await;
    let mut newcomers = Vec::new();
    for _ in 0..4 {
        newcomers.extend(newcomer(&limiter, ("new.test", 3)).await);
        advance(MIN_CENSUS_LIFETIME).await;
    }
    assert_eq!((newcomers.len(), limiter.evictions.get()), (2, 2));
    assert_eq!(
        (
            evicted(&permits[..1]),
            evicted(&permits).matches('x').count()
        ),
        ("-".into(), 2)
    );

    // An evicted fetch has no slot to give back.
    drop(permits);
    let free: Vec<_> = (0..5).filter_map(|_| limiter.try_acquire(false)).collect();
    assert_eq!(free.len(), 3);
}

#[tokio::test(start_paused = true)]
async fn subdomains_and_names_of_one_address_are_one_site() {
    for (fetches, kin) in [
        ([("a.big.test", 1), ("b.big.test", 2)], ("c.big.test", 3)),
        ([("a.test", 1), ("b.test", 1)], ("c.test", 1)),
    ] {
        let (limiter, permits) = full_with(&fetches);
        advance(STALL).await;
        assert!(newcomer(&limiter, kin).await.is_none());
        assert!(newcomer(&limiter, ("new.test", 9)).await.is_some());
        assert_eq!(evicted(&permits).matches('x').count(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_evicted_among_equals_or_for_a_fetch_that_cannot_begin() {
    let (limiter, permits) = full_with(&[("a.test", 1), ("b.test", 2)]);
    advance(STALL).await;
    assert!(newcomer(&limiter, ("new.test", 3)).await.is_none());
    assert_eq!(evicted(&permits), "--");

    let (limiter, permits) = full_with(&[("big.test", 1); 2]);
    advance(STALL).await;
    let new = origin("new.test");
    let unknown = limiter.acquire(&new, || async { Err(Refusal::Dns("no".into())) });
    assert!(matches!(unknown.await, Err(Refusal::Dns(_))));
    assert_eq!(evicted(&permits), "--");
}

/// A limiter whose memory is full with fetches of one site.
fn out_of_memory() -> (Arc<RequestLimiter>, Vec<Permit>) {
    let evictions = IntCounter::new("evictions", "help").unwrap();
    let limiter = RequestLimiter::new(UNLIMITED, Memory::new(4 << 20), evictions);
    let permits = std::iter::from_fn(|| limiter.try_acquire(false));
    let permits = permits
        .map(|permit| begin(permit, ("big.test", 1)))
        .collect();
    (limiter, permits)
}

#[tokio::test(start_paused = true)]
async fn sites_take_turns_at_memory_that_comes_free_and_nobody_passes_the_line() {
    let (limiter, mut permits) = out_of_memory();
    let started = Arc::new(Mutex::new(Vec::new()));
    for host in [
        "1.a.test", "2.a.test", "3.a.test", "1.b.test", "2.b.test", "1.c.test",
    ] {
        let limiter = Arc::clone(&limiter);
        let started = Arc::clone(&started);
        tokio::spawn(async move {
            let permit = newcomer(&limiter, (host, 1)).await;
            started.lock().push((host, permit.unwrap()));
        });
    }
    for count in 0..6 {
        sleep(Duration::from_millis(50)).await;
        assert_eq!(started.lock().len(), count);
        permits.pop();
        assert!(limiter.try_acquire(false).is_none());
    }
    sleep(Duration::from_millis(1)).await;
    let order: Vec<_> = started.lock().iter().map(|(host, _)| *host).collect();
    assert_eq!(
        order,
        [
            "1.a.test", "1.b.test", "1.c.test", "2.a.test", "2.b.test", "3.a.test"
        ]
    );
    assert!(limiter.line.is_empty() && limiter.memory.used(Use::Waiting) == 0);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_waits_takes_the_memory_of_a_larger_sites_fetch_once_that_stalls() {
    let (limiter, permits) = out_of_memory();
    let held = limiter.memory.used(Use::Sockets);
    let kin = timeout(3 * STALL, newcomer(&limiter, ("www.big.test", 2)));
    let (kin, other) = tokio::join!(kin, newcomer(&limiter, ("new.test", 3)));
    assert!(kin.is_err() && other.is_some());
    assert_eq!(evicted(&permits).matches('x').count(), 1);
    assert_eq!(limiter.memory.used(Use::Sockets), held);
}
