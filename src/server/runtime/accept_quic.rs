//! Takes connections from a QUIC endpoint until the server stops.

use std::sync::Arc;

use quinn::Endpoint;

use super::workers::Workers;
use crate::server::http3;
use crate::server::http3::H3_NO_ERROR;
use crate::server::state::Server;

pub(super) async fn accept_all(endpoint: Endpoint, server: Arc<Server>, workers: Arc<Workers>) {
    while let Some(Some(incoming)) = server.stop.run_until_cancelled(endpoint.accept()).await {
        // Under load, a client must prove its address first, so that forged ones cannot evict real
        // clients.
        if server.limiter.is_half_full() && !incoming.remote_address_validated() {
            let _ = incoming.retry();
        } else if let Some(permit) = server.limiter.acquire(&server.stop).await {
            permit.activity.note_handshake();
            let connection = http3::serve(incoming, permit, Arc::clone(&server));
            workers.spawn(server.tasks.track_future(connection));
        }
    }
    endpoint.set_server_config(None);
    // The endpoint must outlive its connections, which send their close through it.
    if server
        .abort
        .run_until_cancelled(endpoint.wait_idle())
        .await
        .is_none()
    {
        endpoint.close(H3_NO_ERROR.into(), b"");
    }
}
