//! Ordinary trouble on the network, none of which may cost an image.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, TcpStream};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use rustls::{HandshakeKind, ServerConnection};
use socket2::{SockFilter, SockRef};

use super::{Outcome, require};

/// The two addresses of the origin that fails over.
pub const MOVING_ADDRESSES: [Ipv4Addr; 2] =
    [Ipv4Addr::new(127, 0, 0, 6), Ipv4Addr::new(127, 0, 0, 7)];
const SECONDS_AT_AN_ADDRESS: u64 = 3;
/// Longer than the proxy's `--timeout`.
pub const SILENCE: Duration = Duration::from_secs(4);
/// A filter that drops each packet whose flags have neither SYN nor RST. Those two pass, or a new
/// connection that happens to get the port of a dead one would be dead too.
const DEAF: [SockFilter; 4] = [
    SockFilter::new(0x30, 0, 0, 13),       // ldb [13]
    SockFilter::new(0x45, 0, 1, 0b110),    // jset #6
    SockFilter::new(0x06, 0, 0, u32::MAX), // ret #-1
    SockFilter::new(0x06, 0, 0, 0),        // ret #0
];

pub static LOST_DATAGRAMS: AtomicU64 = AtomicU64::new(0);
pub static DEAD_CONNECTIONS: AtomicU64 = AtomicU64::new(0);
pub static ABORTED_RESUMPTIONS: AtomicU64 = AtomicU64::new(0);

/// When a query for each name was last lost.
#[derive(Default)]
pub struct Losses(HashMap<String, Instant>);

impl Losses {
    /// One query in twenty is lost, but no second one of the same request.
    pub fn loses(&mut self, name: &str) -> bool {
        let is_spared = self
            .0
            .get(name)
            .is_some_and(|lost| lost.elapsed() < SILENCE);
        let is_lost = !is_spared && fastrand::u8(..20) == 0;
        if is_lost {
            self.0.insert(name.into(), Instant::now());
            LOST_DATAGRAMS.fetch_add(1, Relaxed);
        }
        is_lost
    }
}

/// Where the origin that fails over is now.
pub fn current_address() -> Ipv4Addr {
    static BEGAN: LazyLock<Instant> = LazyLock::new(Instant::now);
    let [one, other] = MOVING_ADDRESSES;
    match BEGAN.elapsed().as_secs() / SECONDS_AT_AN_ADDRESS % 2 {
        0 => one,
        _ => other,
    }
}

/// Waits for the next request. If the origin has left the socket's address by then, the kernel drops
/// its packets instead, and this fails.
pub fn outlive_or_vanish(socket: &TcpStream) -> Outcome {
    let is_idle = || {
        socket
            .peek(&mut [0])
            .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };
    let idle_timeout = socket.read_timeout()?;
    socket.set_read_timeout(Some(Duration::from_millis(5)))?;
    while is_idle() {
        if socket.local_addr()?.ip() != current_address() {
            SockRef::from(socket).attach_filter(&DEAF)?;
            // A request that got in before the filter has been acknowledged.
            if is_idle() {
                DEAD_CONNECTIONS.fetch_add(1, Relaxed);
                thread::sleep(SILENCE);
                return Err("vanished".into());
            }
            SockRef::from(socket).detach_filter()?;
        }
    }
    Ok(socket.set_read_timeout(idle_timeout)?)
}

/// Reads a client's hello, and fails for one in ten of those that resume a session.
pub fn accept_hello(tls: &mut ServerConnection, mut socket: &TcpStream) -> Outcome {
    while tls.handshake_kind().is_none() && tls.read_tls(&mut socket)? > 0 {
        tls.process_new_packets()?;
    }
    let aborts = tls.handshake_kind() == Some(HandshakeKind::Resumed) && fastrand::u8(..10) == 0;
    ABORTED_RESUMPTIONS.fetch_add(aborts.into(), Relaxed);
    require(!aborts, || "aborted".into())
}
