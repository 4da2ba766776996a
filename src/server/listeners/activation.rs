//! Sockets that systemd has opened for us.

use std::{env, io};

use listenfd::ListenFd;

use super::sockets::{Listeners, Role, Socket};
use crate::server::error::StartError;

/// The descriptor of the first socket that systemd passes.
const FIRST_DESCRIPTOR: usize = 3;

/// The sockets that systemd passed. A stream socket's role is its `FileDescriptorName`, and a UDP
/// socket is for HTTP/3.
pub(crate) fn inherited() -> Result<Listeners, StartError> {
    let names = env::var("LISTEN_FDNAMES").unwrap_or_default();
    let mut names = names.split(':');
    let mut passed = ListenFd::from_env();
    let mut listeners = Listeners::default();
    for index in 0..passed.len() {
        let role = match names.next() {
            Some("https") => Role::Https,
            Some("metrics") => Role::Metrics,
            _ => Role::Http,
        };
        if let Ok(Some(listener)) = passed.take_tcp_listener(index) {
            listeners.streams.push((role, Socket::Tcp(listener)));
        } else if let Ok(Some(listener)) = passed.take_unix_listener(index) {
            listeners.streams.push((role, Socket::Unix(listener, None)));
        } else if let Ok(Some(socket)) = passed.take_udp_socket(index) {
            listeners.datagrams.push(socket);
        } else {
            let cause = io::Error::other("it is not a TCP, UDP or Unix stream socket");
            return Err(StartError::Inherited(FIRST_DESCRIPTOR + index, cause));
        }
    }
    Ok(listeners)
}
