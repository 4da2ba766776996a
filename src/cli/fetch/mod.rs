//! `camod fetch`: one request through the proxy's own code, with no listener.
//!
//! The stages tell of their steps in `trace!` events that have a `step` field, which cost a running
//! proxy nothing. The `report` prints them, and ends with any `advice`.

mod advice;
mod input;
mod output_file;
mod report;

use std::future::poll_fn;

use clap::ArgMatches;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{Request, Response};
use tracing::trace;

use super::flags::{FetchFlags, Flags};
use super::output::CliResult;
use super::{settings, warnings};
use crate::memory::Memory;
use crate::net::MAX_URL_LENGTH;
use crate::proxy::{Proxy, Resources, TimedBody};
use crate::signature::{Key, Keyring, Shape};
use crate::upstream::Via;
use crate::upstream::validation::sniff;
use crate::util::runtime::block_on;
use crate::{proxy, robots};
use output_file::OutputFile;
use report::{Outcome, Report};

/// True if the image would be served.
pub(super) fn run(flags: &Flags, fetch: &FetchFlags, matches: &ArgMatches) -> CliResult<bool> {
    let report = Report::start(fetch.json)?;
    warnings::warn_of_settings(flags, matches);
    // The signature is verified by the operator's keys. This one only carries a target into the proxy.
    let key = Key::new("camod fetch")?;
    let proxy = build_proxy(flags, &key)?;
    let mut file = fetch
        .output
        .as_deref()
        .map(OutputFile::create)
        .transpose()?;

    report.start_clock();
    let outcome = match input::target(fetch.url.as_encoded_bytes(), flags)? {
        Ok(url) => {
            // Anything longer is refused alike, and might not fit into a request.
            let url = url.get(..=MAX_URL_LENGTH).unwrap_or(&url);
            let request = Request::get(key.sign(url, Shape::Hex)).body(())?;
            block_on(exchange(&proxy, request, file.as_mut()))??
        }
        Err(refusal) => Outcome::Refused(refusal),
    };
    let is_served = matches!(outcome, Outcome::Served { .. });
    if let Some(file) = file.filter(|_| is_served) {
        file.keep()?;
    }
    report.end(&outcome, flags)?;
    Ok(is_served)
}

/// The proxy of these flags, less the stages that depend on a client or on what a server has stored.
fn build_proxy(flags: &Flags, key: &Key) -> CliResult<Proxy> {
    let resources = Resources::without_server(
        Keyring::fixed(vec![key.clone()]).ok_or("no key")?,
        settings::fixed_rules(&settings::rule_names(flags)?, flags, true)?,
        // It keeps the text of each rule, which the server does not need room for.
        Memory::default(),
    )?;
    let mut settings = proxy::Settings {
        robots: robots::Settings::default(),
        cache: None,
        ..settings::proxy(flags)?
    };
    // The server's limit could earn a warning here, where the limit on open files is not raised.
    settings.upstream.max_requests = None;
    settings.upstream.logs_failures = false;
    // Origins see the `Via` of the operator's keys, so that a loop shows as it would in the server.
    if let (None, Ok(keys)) = (&settings.server_name, settings::keyring(&flags.keys)) {
        settings.server_name = Via::Keyed(keys.into()).value();
    }
    Proxy::new(settings, resources)
}

async fn exchange(
    proxy: &Proxy,
    request: Request<()>,
    file: Option<&mut OutputFile>,
) -> CliResult<Outcome> {
    match proxy.try_handle(&request.into_parts().0).await {
        Ok(response) => read_body(response, file).await,
        Err(refusal) => Ok(Outcome::Refused(refusal)),
    }
}

async fn read_body(
    response: Response<TimedBody>,
    mut file: Option<&mut OutputFile>,
) -> CliResult<Outcome> {
    let (parts, mut body) = response.into_parts();
    let text_of = |name| {
        parts
            .headers
            .get(name)
            .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
    };
    let (content_type, coding) = (
        text_of(CONTENT_TYPE).unwrap_or_default(),
        text_of(CONTENT_ENCODING),
    );
    trace!(step = "type", "served as {content_type}");
    let (mut start, mut bytes) = (Vec::new(), 0);
    let end = loop {
        match poll_fn(|cx| body.poll_chunk(cx)).await {
            Ok(Some(chunk)) => {
                start.extend(chunk.iter().take(sniff::MAX_WINDOW - start.len()));
                bytes += chunk.len() as u64;
                file.as_mut().map(|file| file.write(&chunk)).transpose()?;
            }
            end => break end,
        }
    };
    trace!(
        step = "size",
        bytes,
        "{bytes} bytes{}{}",
        coding
            .as_ref()
            .map(|coding| format!(", in {coding}"))
            .unwrap_or_default(),
        if end.is_err() {
            ", before it broke off"
        } else {
            ""
        }
    );
    if let Err(cause) = end {
        return Ok(Outcome::Aborted(cause));
    }
    let has_a_signature = ["png", "jpeg", "gif", "webp"]
        .iter()
        .any(|name| content_type.starts_with(&format!("image/{name}")));
    if bytes == 0 || has_a_signature && coding.is_none() && sniff::media_type(&start).is_none() {
        trace!(
            step = "note",
            "the body does not start like an image, so a browser may not show it"
        );
    }
    Ok(Outcome::Served {
        content_type,
        bytes,
    })
}
