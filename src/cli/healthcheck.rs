//! `camod healthcheck`: asks a running camod whether it is well, with no need for curl.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;
use std::{env, fs};

use reqwest::{ClientBuilder, StatusCode, redirect};

use super::flags::Flags;
use super::output::CliResult;
use super::{environment, settings};
use crate::server;
use crate::server::ListenSettings;
use crate::upstream::root_cause;

const TIMEOUT: Duration = Duration::from_secs(3);

pub(super) fn run(own: Flags) -> CliResult {
    // A container's HEALTHCHECK shares the variables of the main process, but not its flags.
    let flags = match flags_of_camod(&fs::read("/proc/1/cmdline").unwrap_or_default()) {
        Some(theirs) => {
            environment::parse::<Flags>(theirs.into_iter().chain(env::args_os().skip(1)).collect())
                .0
        }
        None => own,
    };
    let client = ClientBuilder::new()
        .no_proxy()
        .redirect(redirect::Policy::none())
        // The certificate is for the public name, and nothing secret is sent.
        .tls_danger_accept_invalid_certs(true)
        .timeout(TIMEOUT);
    let (client, base) = point_at_listener(client, &settings::listen(&flags))?;
    let url = base + "/healthcheck";

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let client = client.build()?;
    match runtime.block_on(async { client.get(&url).send().await }) {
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

/// The camod command in a process's command line. An init such as tini may stand before it.
fn flags_of_camod(command_line: &[u8]) -> Option<Vec<OsString>> {
    let words = command_line
        .strip_suffix(b"\0")?
        .split(|&byte| byte == 0)
        .map(OsStr::from_bytes);
    let words: Vec<_> = words.collect();
    let is_camod = |word: &OsStr| {
        Path::new(word)
            .file_name()
            .is_some_and(|name| name == "camod" || name == "go-camo")
    };
    let command = match words.as_slice() {
        [program, ..] if is_camod(program) => &words[..],
        [_, dashes, command @ ..] if *dashes == "--" && is_camod(command.first()?) => command,
        _ => return None,
    };
    let is_server = !command.contains(&OsStr::new("healthcheck"));
    is_server.then(|| command.iter().map(OsString::from).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_flags_of_a_containers_main_process() {
        for (command_line, wanted) in [
            (
                "/bin/go-camo\0--listen\0\0-v\0",
                Some("/bin/go-camo|--listen||-v"),
            ),
            (
                "/sbin/tini\0--\0camod\0--listen=:1\0",
                Some("camod|--listen=:1"),
            ),
            ("/sbin/init\0--unit\0camod\0", None),
            ("camod\0healthcheck\0", None),
            ("", None),
        ] {
            let found =
                flags_of_camod(command_line.as_bytes()).map(|words| words.join("|".as_ref()));
            assert_eq!(found, wanted.map(OsString::from));
        }
    }
}
