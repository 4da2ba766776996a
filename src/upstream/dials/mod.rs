//! Dials that outlive their request.
//!
//! A request that finds no idle connection dials, and takes one that comes free meanwhile. Its
//! dial then goes on in another task, as an orphan. While handshakes are slow, each request would
//! leave one, and the origin would get many connections for each client. So the next request to
//! that origin adopts an orphan instead of dialling.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tower::{BoxError, Service, ServiceExt};
use url::{Position, Url};

/// An older one has probably lost its first packet, and a new dial does better.
const MAX_ADOPTED_AGE: Duration = Duration::from_secs(1);
const NOT_NEEDED: &str = "the request has found another connection";

tokio::task_local! {
    /// Whose request this task is sending. An orphan's task has none.
    static CALLER: Caller;
}

/// What a connector needs to know of a request, and reqwest does not tell it.
pub(super) struct Caller {
    origin: Arc<str>,
    has_dialled: Cell<bool>,
}

impl Caller {
    pub(super) fn of(url: &Url) -> Self {
        Self {
            origin: url[..Position::AfterPort].into(),
            has_dialled: false.into(),
        }
    }

    /// Also tells whether a connection was made for this very request.
    pub(super) async fn await_response<T>(self, sending: impl Future<Output = T>) -> (T, bool) {
        let has_dialled = || CALLER.try_with(|caller| caller.has_dialled.get());
        let response = async { (sending.await, has_dialled().unwrap_or(true)) };
        CALLER.scope(self, response).await
    }
}

/// reqwest clones its connector several times for each request, dial or no dial. Behind an `Arc`
/// that is cheap.
pub(super) struct Dialler<S, Connection>(Arc<Shared<S, Connection>>);

/// What the clones of a [`Dialler`] share.
struct Shared<S, Connection> {
    connector: S,
    on_dial: Box<dyn Fn() + Send + Sync>,
    /// Only one worker uses a connector, so this lock is never waited for.
    orphans: Mutex<Vec<Orphan<Connection>>>,
}

/// The future of a dial.
type Dialling<Connection> = Pin<Box<dyn Future<Output = Result<Connection, BoxError>> + Send>>;

/// A dial in progress.
struct Dial<Connection> {
    begun: Instant,
    dialling: Dialling<Connection>,
}

/// A dial whose request has found another connection.
struct Orphan<Connection> {
    origin: Arc<str>,
    begun: Instant,
    /// Takes the channel on which to hand the dial over.
    claim: oneshot::Sender<oneshot::Sender<Dial<Connection>>>,
}

impl<S, Connection> Dialler<S, Connection> {
    pub(super) fn new(connector: S, on_dial: impl Fn() + Send + Sync + 'static) -> Self {
        Self(Arc::new(Shared {
            connector,
            on_dial: Box::new(on_dial),
            orphans: Mutex::default(),
        }))
    }
}

impl<S, Connection> Clone for Dialler<S, Connection> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<S, Place, Connection> Service<Place> for Dialler<S, Connection>
where
    S: Service<Place, Response = Connection, Error = BoxError, Future: Send>,
    S: Clone + Send + Sync + 'static,
    Place: Send + 'static,
    Connection: Send + 'static,
{
    type Response = Connection;
    type Error = BoxError;
    type Future = Dialling<Connection>;

    /// Each dial waits for its own clone of the connector instead.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, place: Place) -> Self::Future {
        let shared = Arc::clone(&self.0);
        Box::pin(async move {
            let origin = CALLER.try_with(|caller| Arc::clone(&caller.origin))?;
            let begin = || Box::pin(shared.connector.clone().oneshot(place)) as _;
            let connection = shared.connect(&origin, begin).await;
            let _ = CALLER.try_with(|caller| caller.has_dialled.set(true));
            connection
        })
    }
}

impl<S, Connection> Shared<S, Connection> {
    async fn connect(
        &self,
        origin: &Arc<str>,
        begin: impl FnOnce() -> Dialling<Connection>,
    ) -> Result<Connection, BoxError> {
        // An adopted dial has used up some of its time, so its failure is not the request's.
        if let Some(dial) = self.adopt(origin).await
            && let Ok(connection) = self.drive(origin, dial).await
        {
            return Ok(connection);
        }
        if is_orphan() {
            return Err(NOT_NEEDED.into());
        }
        (self.on_dial)();
        let (begun, dialling) = (Instant::now(), begin());
        self.drive(origin, Dial { begun, dialling }).await
    }

    async fn adopt(&self, origin: &Arc<str>) -> Option<Dial<Connection>> {
        loop {
            let orphan = {
                let (mut orphans, now) = (self.orphans.lock(), Instant::now());
                orphans.retain(|one| !one.claim.is_closed() && now < one.begun + MAX_ADOPTED_AGE);
                orphans.extract_if(.., |one| one.origin == *origin).next()?
            };
            let (heir, inheritance) = oneshot::channel();
            let _ = orphan.claim.send(heir);
            if let Ok(dial) = inheritance.await {
                return Some(dial);
            }
        }
    }

    /// To its end, or until another request adopts it.
    async fn drive(
        &self,
        origin: &Arc<str>,
        mut dial: Dial<Connection>,
    ) -> Result<Connection, BoxError> {
        let adoption = async {
            // Its new task polls it, so this needs no waker.
            poll_fn(|_| match is_orphan() {
                true => Poll::Ready(()),
                false => Poll::Pending,
            })
            .await;
            let (claim, claimed) = oneshot::channel();
            self.orphans.lock().push(Orphan {
                origin: Arc::clone(origin),
                begun: dial.begun,
                claim,
            });
            claimed.await
        };
        tokio::select! {
            biased;
            Ok(heir) = adoption => drop(heir.send(dial)),
            connection = &mut dial.dialling => return connection,
        }
        Err(NOT_NEEDED.into())
    }
}

fn is_orphan() -> bool {
    CALLER.try_with(|_| ()).is_err()
}

#[cfg(test)]
mod tests;
