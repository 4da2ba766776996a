//! Telling a service manager such as systemd how the process stands.

use std::env;
use std::path::Path;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};
use tracing::warn;

use crate::server::listeners::socket_address;

/// The limit on the wait for a manager whose queue is full.
const SEND_TIMEOUT: Duration = Duration::from_secs(1);

/// Sends a line such as `READY=1` to `NOTIFY_SOCKET`, if that is set. The `sd-notify` crate cannot
/// reach an abstract socket.
pub(super) fn notify(state: &str) {
    let Some(name) = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return;
    };
    let send = || {
        let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
        socket.set_write_timeout(Some(SEND_TIMEOUT))?;
        let address = SockAddr::unix(socket_address(Path::new(&name)))?;
        socket.send_to(format!("{state}\n").as_bytes(), &address)
    };
    if let Err(error) = send() {
        warn!("cannot notify systemd: {error}");
    }
}
