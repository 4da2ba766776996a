//! `camod healthcheck`: asks a running camod whether it is well, with no need for curl.

use std::time::Duration;

use reqwest::{ClientBuilder, StatusCode, redirect};

use super::flags::Flags;
use super::output::CliResult;
use super::settings;
use crate::server;
use crate::server::ListenSettings;
use crate::upstream::root_cause;
use crate::util::runtime::block_on;

const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) fn run(flags: &Flags) -> CliResult {
    let client = ClientBuilder::new()
        .no_proxy()
        .redirect(redirect::Policy::none())
        // The certificate is for the public name, and nothing secret is sent.
        .tls_danger_accept_invalid_certs(true)
        .timeout(TIMEOUT);
    let (client, base) = point_at_listener(client, &settings::listen(flags))?;
    let url = base + "/healthcheck";

    let client = client.build()?;
    match block_on(async { client.get(&url).send().await })? {
        Ok(response) if response.status() == StatusCode::OK => Ok(()),
        Ok(response) => Err(format!("{url} answered {}", response.status()).into()),
        Err(error) => Err(format!("no answer from {url}: {}", root_cause(&error)).into()),
    }
}

/// Points the client at a listener, and gives its base URL. One that a flag names comes before the
/// default one.
fn point_at_listener(
    client: ClientBuilder,
    listen: &ListenSettings,
) -> CliResult<(ClientBuilder, String)> {
    let asked_for = listen.http.as_ref().filter(|_| !listen.http_is_default);
    Ok(
        match (asked_for, &listen.unix, &listen.https, &listen.http) {
            (Some(http), ..) | (None, None, None, Some(http)) => {
                (client, format!("http://{}", http.for_dialling()?))
            }
            (None, Some(path), ..) => (
                client.unix_socket(server::socket_address(path)),
                "http://camod".into(),
            ),
            (None, None, Some(https), _) => (client, format!("https://{}", https.for_dialling()?)),
            (None, None, None, None) => {
                return Err(
                    "nothing to ask: pass --listen, --ssl-listen or --socket-listen".into(),
                );
            }
        },
    )
}
