//! The test for JavaScript, which tells a browser from a robot that borrows its name.

use std::net::IpAddr;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::{ACCEPT, COOKIE, InvalidHeaderValue, RANGE, REFERER};
use http::{HeaderMap, HeaderName, HeaderValue};
use sha2::{Digest, Sha256};

use super::{Milliseconds, address_text, from_now, now};
use crate::headers::list;
use crate::refusal::{ChallengePage, Refusal};
use crate::signature::Keyring;

/// The script of the challenge's page, which sets the pass and reloads.
const SCRIPT: &str = include_str!("challenge.js");
/// The start of the cookie that holds a pass, the proof that a browser ran the script.
const PASS_PREFIX: &str = "camod_pass=";
const PASS_LIFETIME: Duration = Duration::from_hours(1);
/// The limit on passes that are tried for one request. Each costs an HMAC for each key.
const MAX_PASSES: usize = 4;
const SEC_FETCH_DEST: HeaderName = HeaderName::from_static("sec-fetch-dest");

/// The challenge: a page whose script earns the browser a pass.
pub(super) struct Challenge {
    delay: Duration,
    /// The `Content-Security-Policy` that lets the page's script run, and no other.
    policy: HeaderValue,
}

impl Challenge {
    pub(super) fn new(delay: Duration) -> Result<Self, InvalidHeaderValue> {
        let hash = BASE64_STANDARD.encode(Sha256::digest(SCRIPT));
        let policy = format!("default-src 'none'; script-src 'sha256-{hash}'").try_into()?;
        Ok(Self { delay, policy })
    }

    /// Admits a client that has a pass, and challenges any other. A pass holds for one agent at one
    /// address.
    pub(super) fn check(
        &self,
        headers: &HeaderMap,
        agent: &[u8],
        address: Option<IpAddr>,
        keys: &Keyring,
    ) -> Result<(), Refusal> {
        let address = address_text(address);
        let is_valid = |(end, tag): (&str, &str)| {
            end.parse().is_ok_and(|end: Milliseconds| end > now())
                && keys.verify_tag(&[b"pass", end.as_bytes(), address.as_bytes(), agent], tag)
        };
        if passes(headers).take(MAX_PASSES).any(is_valid) {
            return Ok(());
        }
        let end = from_now(self.delay.saturating_add(PASS_LIFETIME)).to_string();
        let tag = keys.tag(&[b"pass", end.as_bytes(), address.as_bytes(), agent]);
        Err(Refusal::RobotChallenge(Box::new(ChallengePage {
            html: self.page(&format!("{PASS_PREFIX}{end}.{}", tag.unwrap_or_default())),
            policy: self.policy.clone(),
        })))
    }

    /// The page's HTML. The pass is written backwards, so that a robot that merely collects cookies
    /// finds none.
    fn page(&self, pass: &str) -> String {
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width\">\n<title>One moment</title>\n\
             <p id=\"note\" data-pass=\"{}\" data-delay=\"{}\" data-lifetime=\"{}\">One moment…</p>\n\
             <noscript>Opening this file needs JavaScript.</noscript>\n<script>{SCRIPT}</script>\n",
            pass.chars().rev().collect::<String>(),
            self.delay.as_millis(),
            PASS_LIFETIME.as_secs(),
        )
    }
}

/// Whether a page is loading an image, a video or a sound, which cannot run a script.
pub(super) fn is_embedded(headers: &HeaderMap) -> bool {
    match headers.get(SEC_FETCH_DEST).map(HeaderValue::as_bytes) {
        Some(b"image" | b"video" | b"audio" | b"embed" | b"object") => true,
        // A service worker that passes an image's request on makes it `empty`.
        Some(b"empty") => accepts_media(headers) || headers.contains_key(RANGE),
        Some(_) => false,
        // Over plain HTTP, a video is asked for with `*/*`, as images once were.
        None => {
            let is_from_a_page = headers.contains_key(RANGE) || headers.contains_key(REFERER);
            accepts_media(headers) || (is_from_a_page && !accepts(headers, "text/html"))
        }
    }
}

/// Whether `Accept` is that of a media element. A navigation accepts images too, but also HTML.
fn accepts_media(headers: &HeaderMap) -> bool {
    let mut kinds = ["image/", "video/", "audio/"].into_iter();
    kinds.any(|kind| accepts(headers, kind)) && !accepts(headers, "text/html")
}

/// Whether a member of `Accept` starts with this text, in any case.
fn accepts(headers: &HeaderMap, start: &str) -> bool {
    list::members(headers, &ACCEPT)
        .filter_map(|range| range.get(..start.len()))
        .any(|prefix| prefix.eq_ignore_ascii_case(start.as_bytes()))
}

/// The expiry and the tag of each pass in the request's cookies.
fn passes(headers: &HeaderMap) -> impl Iterator<Item = (&str, &str)> {
    headers
        .get_all(COOKIE)
        .iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
        .filter_map(|cookie| str::from_utf8(cookie).ok())
        .filter_map(|cookie| cookie.trim().strip_prefix(PASS_PREFIX)?.split_once('.'))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers::list::typed;
    use crate::signature::Key;

    #[test]
    fn tells_an_element_from_a_navigation_or_a_script() {
        for (lines, embedded) in [
            ("sec-fetch-dest: image\naccept: */*", true),
            ("sec-fetch-dest: audio", true),
            ("sec-fetch-dest: document\naccept: image/*", false),
            ("sec-fetch-dest: empty\naccept: image/webp,*/*", true),
            (
                "sec-fetch-dest: empty\naccept: */*\nreferer: http://a.example/",
                false,
            ),
            ("accept: image/avif,image/webp,*/*;q=0.8", true),
            ("accept: video/webm,application/ogg;q=0.7", true),
            ("accept: */*\nrange: bytes=0-", true),
            ("accept: */*\nreferer: http://a.example/", true),
            (
                "accept: text/html,image/avif,*/*\nreferer: http://a.example/",
                false,
            ),
            ("accept: */*", false),
            ("", false),
        ] {
            assert_eq!(is_embedded(&typed(lines)), embedded, "{lines}");
        }
    }

    #[test]
    fn a_pass_ends_and_cannot_be_lengthened() {
        let keys = Keyring::fixed(vec![Key::new("k").unwrap()]).unwrap();
        let challenge = Challenge::new(Duration::ZERO).unwrap();
        let passes = |tagged: i64, shown: i64| {
            let tag = keys
                .tag(&[b"pass", tagged.to_string().as_bytes(), b"", b"A"])
                .unwrap();
            let cookie = typed(&format!("cookie: a=é; camod_pass={shown}.{tag}"));
            challenge.check(&cookie, b"A", None, &keys).is_ok()
        };
        let past = now() - 1;
        let future = from_now(PASS_LIFETIME);
        assert_eq!(
            [
                passes(future, future),
                passes(past, past),
                passes(past, future)
            ],
            [true, false, false]
        );
    }
}
