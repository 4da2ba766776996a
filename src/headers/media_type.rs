//! Which content types may be served.
//!
//! A `Content-Type` is read as a browser reads it (Fetch, "extract a MIME type"). What the client
//! gets is written anew, so that no other reading can find `text/html` in it.

use data_url::mime::Mime;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};

/// The limit on one type with its parameters, in bytes. A longer one is read without them.
const MAX_TYPE_LENGTH: usize = 512;

/// The types that may be served besides images.
#[derive(Clone, Copy, Default)]
pub(crate) struct AllowedTypes {
    pub(crate) video: bool,
    pub(crate) audio: bool,
}

impl AllowedTypes {
    /// The `Accept` for origins. It ends with any type, so that a strict origin sends a mislabelled
    /// file too.
    pub(crate) fn accept_header(self) -> HeaderValue {
        HeaderValue::from_static(match (self.video, self.audio) {
            (false, false) => "image/*, image/svg+xml, */*;q=0.8",
            (true, false) => "image/*, image/svg+xml, video/*, */*;q=0.8",
            (false, true) => "image/*, image/svg+xml, audio/*, */*;q=0.8",
            (true, true) => "image/*, image/svg+xml, video/*, audio/*, */*;q=0.8",
        })
    }

    /// The type that a label means, in its canonical spelling, if that type is allowed.
    pub(crate) fn permit(self, label: &HeaderValue) -> Option<HeaderValue> {
        let is_plain = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'+' | b'-');
        if let Some(subtype @ [_, ..]) = label.as_bytes().strip_prefix(b"image/")
            && subtype.iter().all(is_plain)
        {
            return Some(label.clone());
        }
        let mime = extract(label.as_bytes())?;
        let is_allowed = match &*mime.type_ {
            "video" => self.video,
            "audio" => self.audio,
            other => other == "image",
        };
        is_allowed.then(|| write(&mime).try_into().ok())?
    }
}

/// The lines of a response's `Content-Type`, joined into one. `None` if they are missing or empty.
pub(crate) fn label(response: &HeaderMap) -> Option<HeaderValue> {
    let lines = response.get_all(CONTENT_TYPE).into_iter();
    let mut lines = lines.filter(|line| !line.is_empty()).peekable();
    let first = lines.next()?;
    if lines.peek().is_none() {
        return Some(first.clone());
    }
    let all = Vec::from_iter([first].into_iter().chain(lines).map(HeaderValue::as_bytes));
    all.join(&b", "[..]).try_into().ok()
}

/// A validated type without its parameters.
pub(crate) fn essence(validated: &HeaderValue) -> &[u8] {
    without_parameters(validated.as_bytes())
}

/// Whether a validated type is video or audio.
pub(crate) fn is_media(validated: &HeaderValue) -> bool {
    validated.as_bytes().starts_with(b"video/") || validated.as_bytes().starts_with(b"audio/")
}

/// Whether a browser renders a validated type as a document. It does so with any XML, not only SVG.
pub(crate) fn is_document(essence: &[u8]) -> bool {
    essence.ends_with(b"+xml")
}

fn without_parameters(value: &[u8]) -> &[u8] {
    value.split(|&byte| byte == b';').next().unwrap_or(value)
}

/// The last usable type of a label. It inherits the charset of the same type before it.
fn extract(label: &[u8]) -> Option<Mime> {
    let (mut last, mut charset) = (None::<Mime>, None);
    for mut mime in values(label).filter_map(parse) {
        let own_charset = mime.get_parameter("charset").map(str::to_owned);
        if last.is_none_or(|last| !last.matches(&mime.type_, &mime.subtype)) {
            charset = own_charset;
        } else if let (None, Some(charset)) = (own_charset, &charset) {
            mime.parameters.push(("charset".into(), charset.clone()));
        }
        last = Some(mime);
    }
    last
}

/// The parts of a label between those commas that stand outside quoted strings.
fn values(label: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    label.split(move |&byte| {
        is_quoted ^= byte == b'"' && !is_escaped;
        is_escaped = is_quoted && byte == b'\\' && !is_escaped;
        byte == b',' && !is_quoted
    })
}

fn parse(value: &[u8]) -> Option<Mime> {
    let bounded = match value.len() {
        ..=MAX_TYPE_LENGTH => value,
        _ => without_parameters(value),
    };
    let mime: Mime = String::from_utf8_lossy(bounded).parse().ok()?;
    (!mime.matches("*", "*")).then_some(mime)
}

fn write(mime: &Mime) -> String {
    let mut written = format!("{}/{}", mime.type_, mime.subtype);
    for (name, value) in &mime.parameters {
        let is_token = |c: char| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c);
        let quote = match value.chars().all(is_token) && !value.is_empty() {
            true => "",
            false => "\"",
        };
        let (start, rest) = (format!("; {name}="), format!("{quote}{value}{quote}"));
        // A value that would need escaping is a file name at best, and is left out.
        if value
            .chars()
            .all(|c| matches!(c, ' '..='~') && !matches!(c, '"' | '\\'))
            && !written.contains(&start)
            && written.len() + start.len() + rest.len() <= MAX_TYPE_LENGTH
        {
            written.extend([start, rest]);
        }
    }
    written
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn permit(label: impl AsRef<[u8]>) -> Option<HeaderValue> {
        let with_video = AllowedTypes {
            video: true,
            audio: false,
        };
        with_video.permit(&label.as_ref().try_into().unwrap())
    }

    #[test]
    fn writes_an_allowed_type_anew() {
        for (label, plain) in [
            ("image/png", "image/png"),
            (
                "IMAGE/SVG+XML ;CharSet=\"UTF-8\" ;",
                "image/svg+xml; charset=UTF-8",
            ),
            (
                "video/mp4;codecs=\"avc1, mp4a\";;a=b",
                "video/mp4; codecs=\"avc1, mp4a\"; a=b",
            ),
            (
                "image/png; name=\"é.png\"; a=\"\\\",text/html\"",
                "image/png",
            ),
            ("image/png; a=b/c; A=d; e=\"f", "image/png; a=\"b/c\"; e=f"),
        ] {
            assert_eq!(permit(label).unwrap(), plain);
        }
    }

    #[test]
    fn a_bad_parameter_is_dropped() {
        let long = format!("a={}", "b".repeat(MAX_TYPE_LENGTH));
        for parameter in [
            "utf8",
            "charset=",
            "charset =a",
            "=a",
            "text/html",
            "é=a",
            &long,
        ] {
            let label = format!("image/svg+xml; {parameter}");
            assert_eq!(permit(&label).unwrap(), "image/svg+xml", "{label}");
        }
    }

    #[test]
    fn the_last_usable_value_counts() {
        for (label, plain) in [
            ("text/html, image/gif", "image/gif"),
            ("image/png,image/gif, */*, nonsense,", "image/gif"),
            ("image/gif;charset=a, image/gif", "image/gif; charset=a"),
            ("image/png;charset=a, image/gif", "image/gif"),
            ("image/gif; \", text/html", "image/gif"),
        ] {
            assert_eq!(permit(label).unwrap(), plain, "{label}");
        }
    }

    #[test]
    fn refuses_other_and_malformed_types() {
        for label in [
            "audio/ogg",
            "text/html",
            "*/*",
            "image",
            "image/",
            "imagex/png",
            "image/png/x",
            "image /png",
            "image/png, text/html",
            "image/png text/html",
            "image/png; a=b,text/html",
            "image/png; a=\"b\\\\\",text/html",
            "image/pñg",
        ] {
            assert_eq!(permit(label), None, "{label}");
        }
    }

    proptest! {
        #![proptest_config(crate::util::seeded::cases(1024))]

        #[test]
        fn writing_anew_is_idempotent(label in "image/[aA+](; ?[aB]=\"?[a ,;é\"\\\\]{0,3}\"?){0,3}") {
            if let Some(once) = permit(label) {
                prop_assert_eq!(permit(&once), Some(once));
            }
        }
    }
}
