//! Who gets a slot when none is free, on a paused clock.

use tokio::time::advance;

use super::*;
use crate::upstream::origin::Origin;

const STALL: Duration = Duration::from_millis(1100);

/// A limiter that is full with these fetches, each a host and the last byte of its address.
fn full_with(fetches: &[(&str, u8)]) -> (Arc<RequestLimiter>, Vec<Permit>) {
    let evictions = IntCounter::new("evictions", "help").unwrap();
    let limiter = RequestLimiter::new(fetches.len(), evictions);
    let permits = fetches
        .iter()
        .map(|&fetch| begin(limiter.try_acquire().unwrap(), fetch));
    let permits = permits.collect();
    assert!(limiter.try_acquire().is_none());
    (limiter, permits)
}

fn begin(permit: Permit, (host, last): (&str, u8)) -> Permit {
    let origin = Origin::of(&format!("http://{host}/").parse().unwrap()).unwrap();
    permit.site.note(&origin, Some([192, 0, 2, last].into()));
    permit
}

async fn newcomer(limiter: &Arc<RequestLimiter>, fetch: (&str, u8)) -> Option<Permit> {
    let addresses = async { Ok(vec![[192, 0, 2, fetch.1].into()]) };
    let permit = limiter.acquire_by_eviction(fetch.0, addresses).await;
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
    let free = Vec::from_iter((0..5).filter_map(|_| limiter.try_acquire()));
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
    let unknown = limiter.acquire_by_eviction("new.test", async { Err(Refusal::Dns("no".into())) });
    assert!(matches!(unknown.await, Err(Refusal::Dns(_))));
    assert_eq!(evicted(&permits), "--");
}
