//! Request collapsing: concurrent misses for one key share one fetch, which is called a flight.
//!
//! The request that starts a flight is its leader, and those that join it are its waiters.
//! The flight runs as a task of its own, so it outlives a leader that leaves, and it is cancelled
//! when no client is left. Under a floor, or if its leader may need no body, it first gets a minute to
//! fill the cache.
//!
//! A refresh is a flight with no leader, for an entry that is served under `stale-while-revalidate`.
//! It needs no client, and is the first to lose its slot. Once a client joins it, it is a flight like
//! any other.
//!
//! # States
//!
//! The `flight` talks to the origin, and each change of its [`FlightState`] is one of the `transitions`,
//! under the lock of the `index`:
//!
//! | State | When | A waiter then | Next |
//! | --- | --- | --- | --- |
//! | `Pending` | no response has come | waits | any other |
//! | `Shared` | the response may be shared, or a 304 has renewed a stale entry | reads the entry's body as it fills. It waits for the end of a body of unknown length, and looks up again if the entry is another variant | `Failed`, if the body is aborted. `Released`, if it outgrows the cache, or has no length and takes too long |
//! | `Released` | the response cannot be shared. A flight that ends while `Pending` counts as this | fetches for itself | |
//! | `Failed` | the fetch has failed | gets a stale entry if one may be served, or else fetches for itself. If no headers came in time, it gets the same 504, or looks up again if it waited for under half of that time | |
//!
//! Under a floor, only a body that is too large releases the waiters. They share any failure, and to
//! find no room in the cache is one.
//!
//! The leader is told apart from the waiters, by a [`LeaderResult`], since it gets the response
//! even if nobody else may have it.
//!
//! A flight can be joined, and may store its entry, only while it is registered in the `registry`.
//! A key has at most one such flight. It is unregistered when it ends, when a response that was
//! requested later supersedes it, or when its URL is withdrawn or purged.

mod flight;
mod index;
mod outcomes;
mod registry;
mod transitions;

pub(super) use flight::{LeaderResult, SharedCache};
pub(super) use index::{FlightStart, Lookup};
pub(super) use registry::{FlightState, Waiter, wait, wait_for_end};

#[cfg(test)]
mod tests;
