//! `camod fetch`: one request through the proxy's own code, with no listener.
//!
//! The stages tell of their steps in `trace!` events that have a `step` field, which cost a running
//! proxy nothing. The `report` prints them, and ends with any `advice`.

mod advice;
mod report;

use std::fs::{self, File, Permissions};
use std::future::poll_fn;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};

use clap::ArgMatches;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{Request, Response};
use tempfile::TempPath;
use tracing::trace;
use url::{ParseError, Url};

use super::output::CliResult;
use super::{check, environment};
use crate::config;
use crate::config::flags::{FetchFlags, Flags};
use crate::config::values::value;
use crate::memory::Memory;
use crate::net::{MAX_URL_LENGTH, urls};
use crate::proxy::{self, Proxy, Resources, TimedBody};
use crate::refusal::Refusal;
use crate::robots;
use crate::signature::{Key, Keyring, Shape, SignedPath, pasted};
use crate::target::Target;
use crate::upstream::Via;
use crate::upstream::validation::sniff;
use crate::util::BoxError;
use crate::util::block_on;
use crate::util::path::{join, segments, strip_prefix};
use report::{Outcome, Report};

/// The error for an argument that is neither a URL nor a path.
const NO_URL: &str =
    "expected an image's URL, which starts with http:// or https://, or a signed URL or path";

/// True if the image would be served.
pub(super) fn run(flags: &Flags, fetch: &FetchFlags, matches: &ArgMatches) -> CliResult<bool> {
    let report = Report::start(fetch.json)?;
    environment::warn_of_unread(flags, matches);
    // The signature is verified by the operator's keys. This one only carries a target into the proxy.
    let key = Key::new("camod fetch")?;
    let proxy = build_proxy(flags, &key)?;
    let mut file = match &fetch.output {
        Some(path) => Some(OutputFile::create(path)?),
        None => None,
    };

    report.start_clock();
    let outcome = match target(fetch.url.as_encoded_bytes(), flags)? {
        Ok(url) => {
            // Anything longer is refused alike, and might not fit into a request.
            let url = url.get(..=MAX_URL_LENGTH).unwrap_or(&url);
            let (request, ()) = Request::get(key.sign(url, Shape::Hex))
                .body(())?
                .into_parts();
            block_on(async {
                match proxy.try_handle(&request).await {
                    Ok(response) => read_body(response, file.as_mut()).await,
                    Err(refusal) => Ok(Outcome::Refused(refusal)),
                }
            })??
        }
        Err(refusal) => Outcome::Refused(refusal),
    };
    let is_served = matches!(outcome, Outcome::Served { .. });
    if is_served && let Some(file) = file {
        file.keep()?;
    }
    report.end(&outcome, flags)?;
    Ok(is_served)
}

/// The proxy of these flags, less the stages that depend on a client or on what a server has stored.
fn build_proxy(flags: &Flags, key: &Key) -> CliResult<Proxy> {
    let resources = Resources::without_server(
        Keyring::fixed(vec![key.clone()]).ok_or("no key")?,
        check::load_rules(&environment::rule_names(flags)?, flags, true)?,
        // It keeps the text of each rule, which the server does not need room for.
        Memory::default(),
    )?;
    let mut settings = proxy::Settings {
        robots: robots::Settings::default(),
        cache: None,
        ..config::proxy(flags)?
    };
    // The server's limit could earn a warning here, where the limit on open files is not raised.
    settings.upstream.max_requests = None;
    settings.upstream.logs_failures = false;
    // Origins see the `Via` of the operator's keys, so that a loop shows as it would in the server.
    if let (None, Ok(keys)) = (&settings.server_name, config::keyring(&flags.keys)) {
        settings.server_name = Via::Keyed(keys.into()).value();
    }
    Proxy::new(settings, resources)
}

/// The URL to fetch for what was pasted, or why the proxy would not get that far. The error is for a
/// bad call.
fn target(typed: &[u8], flags: &Flags) -> CliResult<Result<Vec<u8>, Refusal>> {
    let text = urls::as_text(typed);
    let text = unwrapped(text.trim());
    let has_scheme =
        Url::parse(&urls::with_scheme(text)) != Err(ParseError::RelativeUrlWithoutBase);
    // A signed path may have lost its first slash.
    let as_path = if has_scheme || text.starts_with('/') {
        text.into()
    } else {
        format!("/{text}")
    };
    let known_prefix = value(&flags.clients.path_prefix).unwrap_or_default();
    let keys = config::keyring(&flags.keys);

    if let Ok(keys) = &keys
        && let Ok((url, before)) = pasted::verify(keys, &as_path)
    {
        let key_id = url.key.as_str();
        trace!(
            step = "signature",
            valid = true,
            key_id,
            "valid, by key {key_id}"
        );
        let is_path = text.starts_with('/') && !text.starts_with("//");
        note_prefix(before, is_path, &known_prefix);
        trace_target(url.as_bytes());
        Ok(Ok(url.as_bytes().to_vec()))
    } else if let Some(claimed) = pasted::claimed_url(&as_path) {
        keys.map_err(|error| no_key_for(&claimed, &error))?;
        let detail = if claimed.is_empty() {
            "cannot be decoded: the URL is cut short or damaged"
        } else {
            "is not that of any key"
        };
        trace!(step = "signature", valid = false, "{detail}");
        trace_target(&claimed);
        Ok(Err(Refusal::BadSignature))
    } else if has_scheme {
        trace!(step = "signature", "none, since this is a plain target");
        trace_target(text.as_bytes());
        Ok(Ok(text.into()))
    } else if text.starts_with('/') {
        match SignedPath::split(strip_prefix(text, &known_prefix).unwrap_or(text)) {
            Some(_) => Ok(Err(Refusal::BadSignature)),
            None => Ok(Err(Refusal::NoRoute)),
        }
    } else {
        Err(NO_URL.into())
    }
}

/// The error for a signed URL that cannot be verified. It names the target, which needs no key.
fn no_key_for(claimed: &[u8], cause: &BoxError) -> String {
    let target = match Target::parse(claimed) {
        Ok(target) => format!(": {}", target.without_credentials()),
        Err(_) => String::new(),
    };
    format!("{cause}\nA signed URL needs the key, and its target does not{target}")
}

/// A text without the quotes or angle brackets that mail and chat put around a URL.
fn unwrapped(text: &str) -> &str {
    let inside = |(open, close)| text.strip_prefix(open)?.strip_suffix(close);
    let wrappers = [('<', '>'), ('"', '"'), ('\'', '\'')];
    wrappers.into_iter().find_map(inside).unwrap_or(text)
}

/// Shows a URL, unless it cannot be parsed: its credentials could then not be taken out.
fn trace_target(url: &[u8]) {
    if let Ok(target) = Target::parse(url) {
        target.trace("target");
    }
}

/// Says so if the proxy would not know the prefix in `before`, which is a path or starts with a host.
fn note_prefix(before: &str, is_path: bool, known: &str) {
    let after_scheme = before.split_once("://").map_or(before, |(_, rest)| rest);
    let prefix = join(segments(after_scheme).skip(usize::from(!is_path)));
    if !prefix.is_empty() && prefix != known {
        trace!(
            step = "note",
            prefix,
            "unless a front strips {prefix} from the path, the proxy needs --path-prefix {prefix}"
        );
    }
}

/// Takes the body as a client would, and writes it to any file.
async fn read_body(
    response: Response<TimedBody>,
    mut file: Option<&mut OutputFile>,
) -> CliResult<Outcome> {
    let (parts, mut body) = response.into_parts();
    let text_of = |name| {
        let value = parts.headers.get(name)?;
        Some(String::from_utf8_lossy(value.as_bytes()).into_owned())
    };
    let content_type = text_of(CONTENT_TYPE).unwrap_or_default();
    let coding = text_of(CONTENT_ENCODING);
    trace!(step = "type", "served as {content_type}");

    let in_coding = match &coding {
        Some(coding) => format!(", in {coding}"),
        None => String::new(),
    };
    let mut start = Vec::new();
    let mut bytes = 0;
    loop {
        let chunk = match poll_fn(|cx| body.poll_chunk(cx)).await {
            Ok(Some(chunk)) => chunk,
            Ok(None) => break,
            Err(cause) => {
                trace!(
                    step = "size",
                    bytes, "{bytes} bytes{in_coding}, before it broke off"
                );
                return Ok(Outcome::Aborted(cause));
            }
        };
        start.extend(chunk.iter().take(sniff::MAX_WINDOW - start.len()));
        bytes += chunk.len() as u64;
        if let Some(file) = &mut file {
            file.write(&chunk)?;
        }
    }
    trace!(step = "size", bytes, "{bytes} bytes{in_coding}");

    let has_a_signature = ["png", "jpeg", "gif", "webp"]
        .iter()
        .any(|name| content_type.starts_with(&format!("image/{name}")));
    if bytes == 0 || (has_a_signature && coding.is_none() && sniff::media_type(&start).is_none()) {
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

/// The body on its way to the file of `--output`. If this is dropped, that file is as it was.
struct OutputFile {
    path: PathBuf,
    file: File,
    /// Where the body is until it is whole. A device or a pipe takes it directly.
    draft: Option<TempPath>,
}

impl OutputFile {
    fn create(path: &Path) -> CliResult<Self> {
        let standard_output = ["-", "/dev/stdout", "/dev/fd/1"];
        if standard_output.iter().any(|name| path == *name) {
            return Err("--output needs a file, since the steps go to standard output".into());
        }
        Self::open(path).map_err(|error| blame(path, &error))
    }

    fn write(&mut self, chunk: &[u8]) -> CliResult {
        self.file
            .write_all(chunk)
            .map_err(|error| blame(&self.path, &error))
    }

    fn keep(self) -> CliResult {
        let Some(draft) = self.draft else {
            return Ok(());
        };
        draft
            .persist(&self.path)
            .map_err(|failure| blame(&self.path, &failure.error))
    }

    fn open(path: &Path) -> io::Result<Self> {
        let permissions = match fs::metadata(path) {
            Ok(existing) if existing.is_file() => existing.permissions(),
            Ok(_) => {
                return Ok(Self {
                    path: path.into(),
                    file: File::create(path)?,
                    draft: None,
                });
            }
            Err(_) => Permissions::from_mode(0o666),
        };
        // A link stays, and its target is replaced.
        let path = fs::canonicalize(path).or_else(|_| path::absolute(path))?;
        let (file, draft) = tempfile::Builder::new()
            .permissions(permissions)
            .tempfile_in(path.parent().unwrap_or(&path))?
            .into_parts();
        Ok(Self {
            path,
            file,
            draft: Some(draft),
        })
    }
}

fn blame(path: &Path, error: &io::Error) -> BoxError {
    format!("cannot write --output {}: {}", path.display(), error.kind()).into()
}
