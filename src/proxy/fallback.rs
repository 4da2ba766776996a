//! `--fallback-image`: the placeholder that a page shows in place of a broken image.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use bytes::Bytes;

use crate::upstream::validation::sniff;

/// The limit on the file, which every failure sends and no cache keeps.
const MAX_FALLBACK_SIZE: usize = 256 << 10;
/// The namespace without which a browser does not take XML for SVG.
const SVG_NAMESPACE: &str = "http://www.w3.org/2000/svg";

/// The body of every failure that follows a good signature.
pub(crate) struct FallbackImage {
    pub(super) content_type: &'static str,
    pub(super) content: Bytes,
}

/// Why a file cannot be the fallback image.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FallbackError {
    #[error("cannot read the file: {0}")]
    Io(#[from] io::Error),
    #[error("the file is larger than {} KiB", MAX_FALLBACK_SIZE >> 10)]
    TooLarge,
    #[error(
        "the file is no image: expected PNG, JPEG, GIF, WebP, AVIF, JPEG XL, ICO, BMP, or SVG with its xmlns"
    )]
    NoImage,
}

impl FallbackImage {
    pub(crate) fn load(path: &Path) -> Result<Self, FallbackError> {
        let mut content = Vec::new();
        File::open(path)?
            .take(MAX_FALLBACK_SIZE as u64 + 1)
            .read_to_end(&mut content)?;
        if content.len() > MAX_FALLBACK_SIZE {
            return Err(FallbackError::TooLarge);
        }
        let content_type = match sniff::media_type(&content) {
            Some(found) if found.starts_with("image/") => found,
            _ if is_svg(&content) => "image/svg+xml",
            _ => return Err(FallbackError::NoImage),
        };
        Ok(Self {
            content_type,
            content: content.into(),
        })
    }
}

/// Whether the first element is `svg`. An origin's file is never taken for SVG, but this one is the
/// operator's own.
fn is_svg(content: &[u8]) -> bool {
    let text = String::from_utf8_lossy(content);
    let mut rest = text.trim_start_matches('\u{feff}').trim_start();
    // Comments, the XML declaration and a doctype may come first.
    loop {
        let end = match rest.as_bytes() {
            [b'<', b'!', b'-', b'-', ..] => "-->",
            [b'<', b'?' | b'!', ..] | [b']', ..] => ">",
            _ => break,
        };
        let (_, after) = rest.split_once(end).unwrap_or_default();
        rest = after.trim_start();
    }
    let (tag, _) = rest.split_once('>').unwrap_or_default();
    tag.starts_with("<svg") && tag.contains("xmlns") && text.contains(SVG_NAMESPACE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn svg_is_known_by_its_first_element_and_its_namespace() {
        for (before, is_it) in [
            ("", true),
            ("\u{feff}<?xml version=\"1.0\"?>\r\n<!-- a > b -->\n", true),
            (
                "<!DOCTYPE svg [ <!ENTITY a \"b\"> <!ENTITY c \"d\"> ]>",
                true,
            ),
            ("<!doctype html><html>", false),
            ("<!-- never closed", false),
            ("see ", false),
        ] {
            let file = format!("{before}<svg xmlns=\"{SVG_NAMESPACE}\"/>");
            assert_eq!(is_svg(file.as_bytes()), is_it, "{before}");
        }
        assert!(!is_svg(
            format!("<svg><!-- xmlns=\"{SVG_NAMESPACE}\" --></svg>").as_bytes()
        ));
    }
}
