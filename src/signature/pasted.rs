//! A signed URL as a person pastes it: under any host and prefix, and perhaps cut short.

use super::{BadSignature, Keyring, SignedPath, Verified, start_of_url};
use crate::util::path::segments;

/// The length of the shortest segment that passes for a digest, if a damaged one.
const MIN_DIGEST_LENGTH: usize = 24;

/// The target of a signed URL, and all that stands before its signed path.
pub(crate) fn verify<'a>(
    keys: &Keyring,
    text: &'a str,
) -> Result<(Verified, &'a str), BadSignature> {
    candidates(text)
        .find_map(|(before, path)| Some((keys.verify(&path).ok()?, before)))
        .ok_or(BadSignature)
}

/// The URL that a text claims to be signed for, if it has a digest and then an http URL. It is empty
/// if the text is damaged.
pub(crate) fn claimed_url(text: &str) -> Option<Vec<u8>> {
    // Most lines of a list end here.
    let may_be_a_digest =
        |segment: &[u8]| segment.len() >= MIN_DIGEST_LENGTH && !segment.contains(&b'.');
    let mut parts = text.as_bytes().split(|&byte| matches!(byte, b'/' | b'?'));
    if !parts.any(may_be_a_digest) {
        return None;
    }
    if let Some((_, path)) = candidates(text).find(|(_, path)| path.looks_genuine()) {
        return Some(path.decode().map(|claim| claim.url).unwrap_or_default());
    }
    let mut pairs = segments(text).zip(segments(text).skip(1));
    let is_damaged =
        pairs.any(|(digest, url)| is_much_like_a_digest(digest) && start_of_url(url).is_some());
    is_damaged.then(Vec::new)
}

fn is_much_like_a_digest(segment: &str) -> bool {
    if segment.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        (33..=70).contains(&segment.len())
    } else {
        (MIN_DIGEST_LENGTH..=31).contains(&segment.len()) && !segment.contains('.')
    }
}

/// Each slash as the start of the signed path, since the prefix may have a path of its own.
fn candidates(text: &str) -> impl Iterator<Item = (&str, SignedPath<'_>)> {
    let text = text.trim().split('#').next().unwrap_or_default();
    text.match_indices('/').filter_map(move |(start, _)| {
        let (before, path) = text.split_at_checked(start)?;
        Some((before, SignedPath::split(path)?))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signature::{Key, Shape};

    const URL: &str = "https://a.test/b.png?c";

    #[test]
    fn every_shape_is_found_under_any_prefix() {
        let key = Key::new("k").unwrap();
        let keys = Keyring::fixed(vec![key.clone()]).unwrap();
        for shape in [Shape::Hex, Shape::Base64, Shape::Query, Shape::HexSha256] {
            for prefix in ["", "/camo", "https://camo.test", "//camo.test/a/b/c"] {
                let text = format!(" {prefix}{}#top\n", key.sign(URL, shape));
                let (target, before) = verify(&keys, &text).unwrap();
                assert_eq!((target.as_bytes(), before), (URL.as_bytes(), prefix));
                assert_eq!(claimed_url(&text).unwrap(), URL.as_bytes());
            }
        }
    }

    #[test]
    fn a_cut_url_still_looks_signed_and_a_content_hash_does_not() {
        let signed = Key::new("k").unwrap().sign(URL, Shape::Hex);
        assert_eq!(
            claimed_url(signed.split_at(signed.len() - 1).0),
            Some(Vec::new())
        );
        for damaged in [signed.split_at(2).1, &format!("{signed}/a/b")] {
            assert_eq!(
                claimed_url(&format!("https://camo.test/{damaged}")),
                Some(Vec::new())
            );
        }
        let (hash, _) = signed.split_at(41);
        for path in [
            format!("{hash}/a.png"),
            format!("{hash}/00ff"),
            format!("{hash}?url=a"),
            "/a/68747470".into(),
        ] {
            assert_eq!(
                claimed_url(&format!("https://a.test{path}")),
                None,
                "{path}"
            );
        }
    }
}
