//! Where the server listens, and how long it waits.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use crate::cli::flags::{Flags, ListenerFlags};
use crate::cli::output::CliResult;
use crate::cli::values::{limit, non_empty_path, value};
use crate::server::{self, ListenSettings, ServerCertificate, Timeouts};

const DEFAULT_PORT: u16 = 8080;

pub(in crate::cli) fn listen(flags: &Flags) -> ListenSettings {
    let default = || Some(SocketAddr::from((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT)).into());
    ListenSettings {
        http: flags
            .listen
            .clone()
            .map_or_else(default, |address| address.0),
        http_is_default: flags.listen.is_none(),
        unix: non_empty_path(&flags.listeners.socket_listen),
        https: value(&flags.listeners.ssl_listen),
        quic: flags.listeners.quic,
        metrics: value(&flags.telemetry.metrics_listen),
    }
}

pub(in crate::cli) fn server(flags: &Flags, inherits_tls: bool) -> CliResult<server::Settings> {
    let Flags {
        clients, process, ..
    } = flags;
    let listen = listen(flags);
    // Like go-camo, we ignore a certificate that no listener needs.
    let certificate =
        (listen.https.is_some() || inherits_tls).then(|| certificate(&flags.listeners));
    Ok(server::Settings {
        listen,
        certificate: certificate.transpose()?.map(Arc::new),
        keep_alive: !clients.no_fk,
        max_connections: Some(clients.max_connections as usize).filter(|&count| count > 0),
        timeouts: Timeouts {
            read: limit(clients.readtimeout),
            idle: limit(clients.idletimeout).or(limit(clients.readtimeout)),
            write: limit(clients.write_timeout),
            ..Timeouts::default()
        },
        reload_interval: limit(process.reload_interval),
        list_refresh: limit(process.list_refresh),
        shutdown_delay: process.shutdown_delay,
        shutdown_timeout: process.shutdown_timeout,
    })
}

fn certificate(listeners: &ListenerFlags) -> CliResult<ServerCertificate> {
    let certificate = non_empty_path(&listeners.ssl_cert)
        .ok_or("--ssl-listen needs --ssl-cert, such as --ssl-cert cert.pem")?;
    let key = non_empty_path(&listeners.ssl_key)
        .ok_or("--ssl-listen needs --ssl-key, such as --ssl-key key.pem")?;
    ServerCertificate::load(certificate, key)
}
