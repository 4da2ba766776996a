//! Which content types may be served, and under which file names.
//!
//! A `Content-Type` is read as a browser reads it (Fetch, "extract a MIME type"). What the client
//! gets is written anew, so that no other reading can find `text/html` in it.

use data_url::mime::Mime;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};

use super::list;
use crate::util::is_invisible;

/// The limit on one type with its parameters, in bytes. A longer one is read without them.
const MAX_TYPE_LENGTH: usize = 512;
/// The limit on a name without its extension, in bytes. File systems allow 255 in all.
const MAX_STEM_LENGTH: usize = 128;
/// What `filename*` escapes (RFC 8187).
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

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
        // Nearly every label is canonical already, and so needs no parsing.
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
        if !is_allowed {
            return None;
        }
        write(&mime).try_into().ok()
    }
}

/// The lines of a response's `Content-Type`, joined into one. `None` if they are missing or empty.
pub(crate) fn label(response: &HeaderMap) -> Option<HeaderValue> {
    let values = response.get_all(CONTENT_TYPE).into_iter();
    let mut lines = values.filter(|line| !line.is_empty());
    let first = lines.next()?;
    if lines.next().is_none() {
        return Some(first.clone());
    }
    list::join(list::lines(response, &CONTENT_TYPE))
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
    let mut last: Option<Mime> = None;
    let mut charset = None;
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
    let mut is_quoted = false;
    let mut is_escaped = false;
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
    if mime.matches("*", "*") {
        None
    } else {
        Some(mime)
    }
}

fn write(mime: &Mime) -> String {
    let mut written = format!("{}/{}", mime.type_, mime.subtype);
    let is_token = |c: char| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c);
    let needs_escape = |c: char| !matches!(c, ' '..='~') || matches!(c, '"' | '\\');
    for (name, value) in &mime.parameters {
        let start = format!("; {name}=");
        // A value that would need escaping is a file name at best, and is left out.
        if value.contains(needs_escape) || written.contains(&start) {
            continue;
        }
        let parameter = if !value.is_empty() && value.chars().all(is_token) {
            format!("{start}{value}")
        } else {
            format!("{start}\"{value}\"")
        };
        if written.len() + parameter.len() <= MAX_TYPE_LENGTH {
            written.push_str(&parameter);
        }
    }
    written
}

/// The name under which a browser saves a response (RFC 6266): the last segment of a URL's path, made
/// such that no file system, terminal or header can mistake it.
pub(crate) struct FileName(String);

impl FileName {
    pub(crate) fn of(path: &str) -> Self {
        let mut segments = path.as_bytes().rsplit(|&byte| byte == b'/');
        let segment = segments.find(|segment| !segment.is_empty());
        let decoded = percent_decode(segment.unwrap_or_default()).decode_utf8_lossy();
        let name = decoded.trim_matches(['.', ' ']);
        let is_harmful = |c: char| {
            matches!(
                c,
                '/' | '\\' | ':' | '*' | '?' | '"' | '<' | '>' | '|' | '%' | ';'
            ) || c == char::REPLACEMENT_CHARACTER
                || is_invisible(c)
        };
        Self(name.replace(is_harmful, "_"))
    }

    /// The header for a response of this validated type. The name ends in an extension of that
    /// type, or else has none, so that `setup.exe` is never saved as a program.
    pub(crate) fn disposition(&self, essence: &[u8]) -> Option<HeaderValue> {
        let fitting = extensions(essence);
        let fits = |own: &str| fitting.iter().any(|one| one.eq_ignore_ascii_case(own));
        let (stem, extension) = match self.0.rsplit_once('.') {
            Some((stem, own)) if fits(own) => (stem, Some(own)),
            _ => (&*self.0, fitting.first().copied()),
        };
        let stem = match stem.get(..stem.floor_char_boundary(MAX_STEM_LENGTH))? {
            "" => str::from_utf8(essence).ok()?.split('/').next()?,
            stem => stem,
        };
        let (stem, dot, extension) = match extension {
            Some(extension) => (stem, ".", extension),
            None => (&*stem.replace('.', "_"), "", ""),
        };
        let kind = if is_document(essence) {
            "attachment"
        } else {
            "inline"
        };
        let value = if stem.is_ascii() {
            [kind, "; filename=\"", stem, dot, extension, "\""].concat()
        } else {
            let stem = utf8_percent_encode(stem, ESCAPED);
            format!("{kind}; filename*=UTF-8''{stem}{dot}{extension}")
        };
        value.try_into().ok()
    }
}

/// The extensions of a type, the usual one first. None is made from an unknown subtype, since the
/// origin chooses that.
fn extensions(essence: &[u8]) -> &'static [&'static str] {
    match essence {
        b"image/png" | b"image/apng" | b"image/x-png" => &["png", "apng"],
        b"image/jpeg" | b"image/jpg" | b"image/pjpeg" => &["jpg", "jpeg", "jpe", "jfif"],
        b"image/gif" => &["gif"],
        b"image/webp" => &["webp"],
        b"image/avif" => &["avif"],
        b"image/svg+xml" => &["svg"],
        b"image/x-icon" | b"image/vnd.microsoft.icon" => &["ico", "cur"],
        b"image/bmp" | b"image/x-bmp" | b"image/x-ms-bmp" => &["bmp"],
        b"image/tiff" => &["tiff", "tif"],
        b"image/heic" | b"image/heif" => &["heic", "heif"],
        b"image/jxl" => &["jxl"],
        b"video/mp4" | b"video/x-m4v" => &["mp4", "m4v"],
        b"video/webm" => &["webm"],
        b"video/ogg" => &["ogv", "ogg"],
        b"video/quicktime" => &["mov"],
        b"video/x-matroska" | b"video/matroska" => &["mkv"],
        b"video/mpeg" => &["mpg", "mpeg"],
        b"audio/mpeg" | b"audio/mp3" => &["mp3"],
        b"audio/mp4" | b"audio/x-m4a" => &["m4a", "mp4"],
        b"audio/ogg" | b"audio/opus" => &["ogg", "oga", "opus"],
        b"audio/webm" => &["webm", "weba"],
        b"audio/wav" | b"audio/wave" | b"audio/x-wav" => &["wav"],
        b"audio/flac" | b"audio/x-flac" => &["flac"],
        b"audio/aac" => &["aac"],
        _ => &[],
    }
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use proptest::prelude::*;
    use regex::Regex;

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
        #![proptest_config(crate::util::seeded_cases(1024))]

        #[test]
        fn writing_anew_is_idempotent(label in "image/[aA+](; ?[aB]=\"?[a ,;é\"\\\\]{0,3}\"?){0,3}") {
            if let Some(once) = permit(label) {
                prop_assert_eq!(permit(&once), Some(once));
            }
        }
    }

    static SHAPE: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"^inline; filename(="[^."\\/;][^"\\/;]*\.png"|\*=UTF-8''[\w%.-]+\.png)$"#)
            .unwrap()
    });

    fn disposition(path: &str, essence: &str) -> String {
        let value = FileName::of(path).disposition(essence.as_bytes()).unwrap();
        value.to_str().unwrap().to_owned()
    }

    #[test]
    fn a_name_is_safe_and_fits_its_type() {
        for (path, essence, name) in [
            ("/albums/sunset.png", "image/png", "sunset.png"),
            ("/my%20cat.JPEG", "image/jpeg", "my cat.JPEG"),
            ("/cat.png", "image/webp", "cat.png.webp"),
            ("/setup.exe", "image/png", "setup.exe.png"),
            ("/setup.exe", "image/exe", "setup_exe"),
            ("/avatars/7/", "image/gif", "7.gif"),
            ("/", "video/mp4", "video.mp4"),
            ("/.htaccess.%20", "image/png", "htaccess.png"),
            ("/a%2F..%5Cb:%2500", "image/png", "a_.._b__00.png"),
            ("/a%22;x=%0D%0A%00%FF", "image/png", "a__x=____.png"),
            ("/a%E2%80%AEexe.png", "image/png", "a_exe.png"),
        ] {
            assert_eq!(
                disposition(path, essence),
                format!("inline; filename=\"{name}\"")
            );
        }
    }

    #[test]
    fn a_name_outside_ascii_is_escaped_and_a_long_one_is_cut() {
        assert_eq!(
            disposition("/b%C3%BCro's%201", "image/png"),
            "inline; filename*=UTF-8''b%C3%BCro%27s%201.png"
        );
        assert_eq!(
            disposition(&format!("/a{}.jpeg", "%C3%BC".repeat(500)), "image/jpeg"),
            format!("inline; filename*=UTF-8''a{}.jpeg", "%C3%BC".repeat(63))
        );
    }

    proptest! {
        #![proptest_config(crate::util::seeded_cases(512))]

        #[test]
        fn any_path_gives_one_well_formed_parameter(path in "(/|\\.|png|%[0-9a-f]{2}|[ -~]){0,40}") {
            let value = disposition(&path, "image/png");
            prop_assert!(SHAPE.is_match(&value), "{value}");
        }
    }
}
