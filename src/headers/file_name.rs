//! The name under which a browser saves a response: `Content-Disposition` (RFC 6266).

use http::HeaderValue;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};

use super::media_type;
use crate::util::is_invisible;

/// The limit on a name without its extension, in bytes. File systems allow 255 in all.
const MAX_STEM_LENGTH: usize = 128;
/// What `filename*` escapes (RFC 8187).
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

/// The last segment of a URL's path, as a name that no file system, terminal or header can mistake.
pub(crate) struct FileName(String);

impl FileName {
    pub(crate) fn of(path: &str) -> Self {
        let mut segments = path.as_bytes().rsplit(|&byte| byte == b'/');
        let segment = segments.find(|segment| !segment.is_empty());
        let decoded = percent_decode(segment.unwrap_or_default()).decode_utf8_lossy();
        let name = decoded.trim_matches(['.', ' ']);
        let is_plain =
            |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_');
        if name.bytes().all(is_plain) {
            return Self(name.into());
        }
        let harmless = |c| match c {
            '/' | '\\' | ':' | '*' | '?' | '"' | '<' | '>' | '|' | '%' | ';' => '_',
            _ if is_invisible(c) || c == char::REPLACEMENT_CHARACTER => '_',
            _ => c,
        };
        Self(name.chars().map(harmless).collect())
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
        let kind = if media_type::is_document(essence) {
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
        #![proptest_config(crate::util::seeded::cases(512))]

        #[test]
        fn any_path_gives_one_well_formed_parameter(path in "(/|\\.|png|%[0-9a-f]{2}|[ -~]){0,40}") {
            let value = disposition(&path, "image/png");
            prop_assert!(SHAPE.is_match(&value), "{value}");
        }
    }
}
