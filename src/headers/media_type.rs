//! Which content types may be served.
//!
//! Browsers read a malformed type leniently, and may find `text/html` in it. So a type is
//! parsed strictly (RFC 9110, section 8.3.1), and what the client gets is written anew.

use http::HeaderValue;

/// The types that may be served besides images.
#[derive(Clone, Copy, Default)]
pub(crate) struct AllowedTypes {
    pub(crate) video: bool,
    pub(crate) audio: bool,
}

impl AllowedTypes {
    pub(crate) fn accept_header(self) -> HeaderValue {
        HeaderValue::from_static(match (self.video, self.audio) {
            (false, false) => "image/*, image/svg+xml",
            (true, false) => "image/*, image/svg+xml, video/*",
            (false, true) => "image/*, image/svg+xml, audio/*",
            (true, true) => "image/*, image/svg+xml, video/*, audio/*",
        })
    }

    /// A `Content-Type` in its canonical spelling, if it is well formed and allowed.
    pub(crate) fn permit(self, label: &[u8]) -> Option<HeaderValue> {
        let label = String::from_utf8_lossy(label);
        let (essence, parameters) =
            label.split_at_checked(label.find(';').unwrap_or(label.len()))?;
        let mut plain = essence.trim_ascii().to_ascii_lowercase();
        let (kind, subtype) = plain.split_once('/')?;
        let is_allowed =
            kind == "image" || self.video && kind == "video" || self.audio && kind == "audio";
        if !is_allowed || !is_token(subtype) {
            return None;
        }
        write_parameters(parameters, &mut plain)?;
        plain.try_into().ok()
    }
}

fn write_parameters(mut rest: &str, plain: &mut String) -> Option<()> {
    while !rest.is_empty() {
        rest = rest.strip_prefix(';')?.trim_ascii_start();
        if rest.is_empty() || rest.starts_with(';') {
            continue;
        }
        let (name, after_name) = rest.split_once('=')?;
        let name = Some(name.trim_ascii_end())
            .filter(|name| is_token(name))?
            .to_ascii_lowercase();
        let (value, after_value) = take_value(after_name.trim_ascii_start())?;
        rest = after_value.trim_ascii_start();

        // A value that would need escaping is a file name at best, and is left out.
        if is_token(&value) {
            plain.extend(["; ", &name, "=", &value]);
        } else if value
            .chars()
            .all(|c| matches!(c, ' '..='~') && !matches!(c, '"' | '\\'))
        {
            plain.extend(["; ", &name, "=\"", &value, "\""]);
        }
    }
    Some(())
}

/// A token or a quoted string, and what follows it.
fn take_value(text: &str) -> Option<(String, &str)> {
    let Some(quoted) = text.strip_prefix('"') else {
        let length = text.find(|c| !is_token_character(c)).unwrap_or(text.len());
        let (token, rest) = text.split_at_checked(length)?;
        return is_token(token).then(|| (token.to_owned(), rest));
    };
    let mut value = String::new();
    let mut characters = quoted.chars();
    loop {
        match characters.next()? {
            '"' => return Some((value, characters.as_str())),
            '\\' => value.push(characters.next()?),
            other => value.push(other),
        }
    }
}

fn is_token(text: &str) -> bool {
    !text.is_empty() && text.chars().all(is_token_character)
}

fn is_token_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(character)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const WITH_VIDEO: AllowedTypes = AllowedTypes {
        video: true,
        audio: false,
    };

    #[test]
    fn writes_an_allowed_type_anew() {
        for (label, plain) in [
            ("image/png", "image/png"),
            (
                "IMAGE/SVG+XML ;CharSet = \"UTF-8\" ;",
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
        ] {
            assert_eq!(WITH_VIDEO.permit(label.as_bytes()).unwrap(), plain);
        }
    }

    #[test]
    fn refuses_other_and_malformed_types() {
        for label in [
            "audio/ogg",
            "text/html",
            "image",
            "image/",
            "imagex/png",
            "image/png/x",
            "image /png",
            "image/png, text/html",
            "image/png text/html",
            "image/png; a=b,text/html",
            "image/png; text/html",
            "image/png; a=\"b",
            "image/png; a=",
            "image/pñg",
        ] {
            assert_eq!(WITH_VIDEO.permit(label.as_bytes()), None, "{label}");
        }
    }

    proptest! {
        #![proptest_config(crate::util::seeded::cases(1024))]

        #[test]
        fn writing_anew_is_idempotent(label in "image/[aA+](; ?[aB]=\"?[a ,;é\"\\\\]{0,3}\"?){0,3}") {
            if let Some(once) = WITH_VIDEO.permit(label.as_bytes()) {
                prop_assert_eq!(WITH_VIDEO.permit(once.as_bytes()), Some(once));
            }
        }
    }
}
