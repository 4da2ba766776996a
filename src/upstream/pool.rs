//! A bound on idle connections to all origins together.
//!
//! reqwest bounds them only for each host, and closes them only when their client is dropped.
//! So we count what a client dials, and replace the client when that is too much.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use reqwest::{Client, ClientBuilder};
use thread_local::ThreadLocal;
use tower::layer::layer_fn;

use super::dials::{Caller, Dialler};

/// A function that configures a new client.
type Recipe = dyn Fn() -> ClientBuilder + Send + Sync;

/// The pooled connections to all origins.
pub(super) struct Pool {
    current: ArcSwap<Generation>,
    /// Keeps no connection.
    unpooled: Client,
    budget: Arc<Budget>,
    recipe: Box<Recipe>,
}

/// The bound on idle connections that pools share.
pub(super) struct Budget {
    max_idle: usize,
    /// Dialled by replaced clients, which a request that waits for its head keeps alive.
    lingering: AtomicUsize,
}

/// The clients that are replaced together when they have dialled too much.
struct Generation {
    /// One for each worker, since a client locks its pool twice for each request.
    clients: ThreadLocal<Client>,
    tally: Arc<Tally>,
}

/// The count of a generation's dials. It lives as long as its connections can.
struct Tally {
    /// We cannot see a connection close, so this errs on the high side.
    dialled: AtomicUsize,
    is_overfull: AtomicBool,
    /// What this adds to `Budget::lingering`.
    lingering: AtomicUsize,
    users: Lease,
    budget: Arc<Budget>,
}

/// A mark that is held for as long as a connection is in use.
#[derive(Clone, Default)]
pub(super) struct Lease(Arc<()>);

/// The outcome of sending a request once.
pub(super) struct Attempt {
    pub(super) outcome: reqwest::Result<reqwest::Response>,
    pub(super) lease: Option<Lease>,
    pub(super) was_pooled: bool,
}

impl Budget {
    /// Pools that share one may hold twice `max_idle` between them.
    pub(super) fn new(max_idle: usize) -> Arc<Self> {
        Arc::new(Self {
            max_idle,
            lingering: 0.into(),
        })
    }
}

impl Pool {
    pub(super) fn new(
        budget: Arc<Budget>,
        recipe: impl Fn() -> ClientBuilder + Send + Sync + 'static,
    ) -> reqwest::Result<Self> {
        Ok(Self {
            current: ArcSwap::from_pointee(Generation::new(&budget)),
            unpooled: recipe().pool_max_idle_per_host(0).build()?,
            budget,
            recipe: Box::new(recipe),
        })
    }

    pub(super) async fn send(&self, request: reqwest::Request) -> Attempt {
        let caller = Caller::of(request.url());
        let (sending, lease) = match &self.generation_with_room() {
            Some(generation) if let Ok(client) = generation.client(&self.recipe) => {
                (client.execute(request), generation.tally.users.clone())
            }
            _ => return Box::pin(self.send_afresh(request)).await,
        };
        let (outcome, has_dialled) = caller.await_response(sending).await;
        Attempt {
            outcome,
            lease: Some(lease),
            was_pooled: !has_dialled,
        }
    }

    /// On a new connection, which is closed afterwards.
    pub(super) async fn send_afresh(&self, request: reqwest::Request) -> Attempt {
        Attempt {
            outcome: self.unpooled.execute(request).await,
            lease: None,
            was_pooled: false,
        }
    }

    fn generation_with_room(&self) -> Option<arc_swap::Guard<Arc<Generation>>> {
        let current = self.current.load();
        if !current.tally.is_overfull.load(Relaxed) {
            return Some(current);
        }
        // One generation lingers at a time.
        let dialled = current.tally.dialled.load(Relaxed);
        self.budget
            .lingering
            .compare_exchange(0, dialled, Relaxed, Relaxed)
            .ok()?;
        current.tally.lingering.fetch_add(dialled, Relaxed);
        self.current.store(Generation::new(&self.budget).into());
        Some(self.current.load())
    }
}

impl Generation {
    fn new(budget: &Arc<Budget>) -> Self {
        Self {
            clients: ThreadLocal::new(),
            tally: Arc::new(Tally {
                dialled: 0.into(),
                is_overfull: false.into(),
                lingering: 0.into(),
                users: Lease::default(),
                budget: Arc::clone(budget),
            }),
        }
    }

    fn client(&self, recipe: &Recipe) -> reqwest::Result<&Client> {
        self.clients.get_or_try(|| {
            let tally = Arc::clone(&self.tally);
            let dialler = layer_fn(move |connector| {
                let tally = Arc::clone(&tally);
                Dialler::new(connector, move || tally.count_a_dial())
            });
            recipe().connector_layer(dialler).build()
        })
    }
}

impl Tally {
    fn count_a_dial(&self) {
        let in_use = Arc::strong_count(&self.users.0) - 1;
        if self.dialled.fetch_add(1, Relaxed) >= in_use + self.budget.max_idle {
            self.is_overfull.store(true, Relaxed);
        }
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        self.budget
            .lingering
            .fetch_sub(*self.lingering.get_mut(), Relaxed);
    }
}
