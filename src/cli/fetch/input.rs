//! What was pasted: a target, or a signed URL or path.

use tracing::trace;
use url::{ParseError, Url};

use crate::cli::flags::Flags;
use crate::cli::output::CliResult;
use crate::cli::settings;
use crate::cli::values::value;
use crate::refusal::Refusal;
use crate::signature::{SignedPath, pasted};
use crate::target::{self, Target};
use crate::util::path::{is_route, segments, strip_prefix};

/// The URL to fetch, or why the proxy would not get that far. The error is for a bad call.
pub(super) fn target(typed: &[u8], flags: &Flags) -> CliResult<Result<Vec<u8>, Refusal>> {
    let text = target::as_text(typed);
    let text = unwrapped(text.trim());
    let has_scheme = Url::parse(text) != Err(ParseError::RelativeUrlWithoutBase);
    // A signed path may have lost its first slash.
    let as_path = if has_scheme || text.starts_with('/') {
        text.into()
    } else {
        format!("/{text}")
    };
    let keys = settings::keyring(&flags.keys);
    let verified = keys
        .as_ref()
        .ok()
        .and_then(|keys| pasted::verify(keys, &as_path).ok());

    let url = match (verified, pasted::claimed_url(&as_path)) {
        (Some((url, before)), _) => {
            trace!(step = "signature", valid = true, "valid");
            note_prefix(before, text.starts_with('/') && !text.starts_with("//"), flags);
            url.as_bytes().to_vec()
        }
        (None, Some(claimed)) => {
            if let Err(error) = keys {
                let target = Target::unsigned(&claimed).map(|target| format!(": {}", target.without_credentials()));
                return Err(format!("{error}\nA signed URL needs the key, and its target does not{}", target.unwrap_or_default()).into());
            }
            let detail = if claimed.is_empty() { "cannot be decoded: the URL is cut short or damaged" } else { "is not that of any key" };
            trace!(step = "signature", valid = false, "{detail}");
            trace_target(&claimed);
            return Ok(Err(Refusal::BadSignature));
        }
        (None, None) if has_scheme => {
            trace!(step = "signature", "none, since this is a plain target");
            text.into()
        }
        (None, None) if text.starts_with('/') => {
 let prefix = value(&flags.clients.path_prefix).unwrap_or_default();
 let text = strip_prefix(text, &prefix).unwrap_or(text);
            return Ok(Err(SignedPath::split(text).map_or(Refusal::NoRoute, |_| Refusal::BadSignature)));
        }
        (None, None) => return Err("expected an image's URL, which starts with http:// or https://, or a signed URL or path".into()),
    };
    trace_target(&url);
    Ok(Ok(url))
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
    if let Ok(url) = Target::unsigned(url).map(|target| target.without_credentials()) {
        trace!(step = "target", %url, "{url}");
    }
}

/// Says so if the proxy would not know the prefix in `before`, which is a path or starts with a host.
fn note_prefix(before: &str, is_path: bool, flags: &Flags) {
    let after_scheme = before.split_once("://").map_or(before, |(_, rest)| rest);
    let path = segments(after_scheme).skip(usize::from(!is_path));
    let prefix = String::from_iter(path.flat_map(|segment| ["/", segment]));
    let known = value(&flags.clients.path_prefix).unwrap_or_default();
    if !prefix.is_empty() && !is_route(&prefix, &known) {
        trace!(
            step = "note",
            prefix,
            "unless a front strips {prefix} from the path, the proxy needs --path-prefix {prefix}"
        );
    }
}
