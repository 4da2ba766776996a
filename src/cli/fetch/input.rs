//! What was pasted: a target, or a signed URL or path.

use tracing::trace;
use url::{ParseError, Url};

use crate::cli::flags::Flags;
use crate::cli::output::CliResult;
use crate::cli::settings;
use crate::cli::values::value;
use crate::net::urls;
use crate::refusal::Refusal;
use crate::signature::{SignedPath, pasted};
use crate::target::Target;
use crate::util::BoxError;
use crate::util::path::{join, segments, strip_prefix};

/// The error for an argument that is neither a URL nor a path.
const NO_URL: &str =
    "expected an image's URL, which starts with http:// or https://, or a signed URL or path";

/// The URL to fetch, or why the proxy would not get that far. The error is for a bad call.
pub(super) fn target(typed: &[u8], flags: &Flags) -> CliResult<Result<Vec<u8>, Refusal>> {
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
    let keys = settings::keyring(&flags.keys);
    let verified = keys
        .as_ref()
        .ok()
        .and_then(|keys| pasted::verify(keys, &as_path).ok());

    if let Some((url, before)) = verified {
        trace!(
            step = "signature",
            valid = true,
            key_id = url.key.as_str(),
            "valid, by key {}",
            url.key.as_str()
        );
        let is_path = text.starts_with('/') && !text.starts_with("//");
        note_prefix(before, is_path, &known_prefix);
        trace_target(url.as_bytes());
        Ok(Ok(url.as_bytes().to_vec()))
    } else if let Some(claimed) = pasted::claimed_url(&as_path) {
        keys.map_err(|error| no_key_for(&claimed, &error))?;
        let detail = match claimed.is_empty() {
            true => "cannot be decoded: the URL is cut short or damaged",
            false => "is not that of any key",
        };
        trace!(step = "signature", valid = false, "{detail}");
        trace_target(&claimed);
        Ok(Err(Refusal::BadSignature))
    } else if has_scheme {
        trace!(step = "signature", "none, since this is a plain target");
        trace_target(text.as_bytes());
        Ok(Ok(text.into()))
    } else if text.starts_with('/') {
        let signed = SignedPath::split(strip_prefix(text, &known_prefix).unwrap_or(text));
        Ok(Err(
            signed.map_or(Refusal::NoRoute, |_| Refusal::BadSignature)
        ))
    } else {
        Err(NO_URL.into())
    }
}

/// The error for a signed URL that cannot be verified. It names the target, which needs no key.
fn no_key_for(claimed: &[u8], cause: &BoxError) -> String {
    let target = Target::parse(claimed).map(|target| format!(": {}", target.without_credentials()));
    let target = target.unwrap_or_default();
    format!("{cause}\nA signed URL needs the key, and its target does not{target}")
}

/// A text without the quotes or angle brackets that mail and chat put around a URL.
fn unwrapped(text: &str) -> &str {
    let inside = |[open, close]: [char; 2]| text.strip_prefix(open)?.strip_suffix(close);
    [['<', '>'], ['"'; 2], ['\''; 2]]
        .into_iter()
        .find_map(inside)
        .unwrap_or(text)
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
