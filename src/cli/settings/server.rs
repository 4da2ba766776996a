//! Where the server listens, and how long it waits.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::{limit, path, value};
use crate::cli::Outcome;
use crate::cli::flags::{Flags, Listeners};
use crate::server::{self, Identity, Listen, Timeouts};

const DEFAULT_PORT: u16 = 8080;

pub(in crate::cli) fn listen(flags: &Flags) -> Listen {
    let default = || Some(SocketAddr::from((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT)).into());
    Listen {
        http: flags
            .listen
            .clone()
            .map_or_else(default, |address| address.0),
        http_is_default: flags.listen.is_none(),
        unix: path(&flags.listeners.socket_listen),
        https: value(&flags.listeners.ssl_listen),
        quic: flags.listeners.quic,
        metrics: value(&flags.telemetry.metrics_listen),
    }
}

pub(in crate::cli) fn server(flags: &Flags, inherits_tls: bool) -> Outcome<server::Settings> {
    let Flags {
        readers, process, ..
    } = flags;
    let listen = listen(flags);
    // Like go-camo, we ignore a certificate that no listener needs.
    let identity = (listen.https.is_some() || inherits_tls).then(|| identity(&flags.listeners));
    Ok(server::Settings {
        listen,
        identity: identity.transpose()?.map(Arc::new),
        keep_alive: !readers.no_fk,
        timeouts: Timeouts {
            read: limit(readers.readtimeout),
            idle: limit(readers.idletimeout).or(limit(readers.readtimeout)),
            write: limit(readers.write_timeout),
            transfer: limit(readers.transfer_timeout),
        },
        reload_interval: limit(process.reload_interval),
        shutdown_delay: process.shutdown_delay,
        shutdown_timeout: process.shutdown_timeout,
    })
}

fn identity(listeners: &Listeners) -> Outcome<Identity> {
    let certificate = path(&listeners.ssl_cert)
        .ok_or("--ssl-listen needs --ssl-cert, such as --ssl-cert cert.pem")?;
    let key = path(&listeners.ssl_key)
        .ok_or("--ssl-listen needs --ssl-key, such as --ssl-key key.pem")?;
    Identity::load(certificate, key)
}
