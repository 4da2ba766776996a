//! The path of a request that has no route or a bad signature, as the access log may hold it.

use percent_encoding::percent_decode_str;

use crate::robots::TRAP_FOLDER;
use crate::signature::start_of_url;
use crate::util::path::{segments, strip_prefix};

/// The limit on a logged path, in bytes.
const MAX_PATH_LENGTH: usize = 512;

/// The path, cut to the limit and before any segment that may spell a URL's credentials.
pub(super) fn loggable(path: &str) -> String {
    // Another address's trap could be used to get that address banned.
    if strip_prefix(path, TRAP_FOLDER).is_some() {
        return format!("/{TRAP_FOLDER}/…");
    }
    let mut end = path.floor_char_boundary(MAX_PATH_LENGTH);
    let decoded: Vec<u8> = percent_decode_str(path).collect();
    if may_hold_credentials(&decoded) {
        let colons = [":", "%3A", "%3a"]
            .iter()
            .filter_map(|colon| path.find(colon));
        end = end.min(colons.min().unwrap_or(0));
    }
    for (slash, _) in path.match_indices('/') {
        if slash < end
            && let Some(segment) = path
                .get(slash + 1..)
                .and_then(|rest| rest.split('/').next())
            && let Some(url) = start_of_url(segment)
            && may_hold_credentials(&url)
        {
            end = slash;
        }
    }
    match path.split_at_checked(end) {
        Some((start, rest)) if !rest.is_empty() => format!("{start}…"),
        _ => path.into(),
    }
}

/// Whether an authority in a text has an `@`, or a colon with no port after it, as when it is cut short.
fn may_hold_credentials(text: &[u8]) -> bool {
    let text = String::from_utf8_lossy(text);
    text.split(":/").skip(1).any(|rest| {
        let authority = segments(rest).next().unwrap_or_default();
        let (_, after_host) = authority.rsplit_once(']').unwrap_or(("", authority));
        let is_no_port = |(_, port): (_, &str)| port.parse::<u16>().is_err();
        authority.contains('@') || after_host.split_once(':').is_some_and(is_no_port)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signature::{Key, Shape};

    #[test]
    fn a_path_is_bounded_and_holds_no_credentials() {
        let sign = |url, shape| format!("/camo{}", Key::new("k").unwrap().sign(url, shape));
        for whole in [
            "/camo/abc/def",
            "/http://a.test/b@2x.png",
            &sign("http://[::1]:80/b@2x.png", Shape::Hex),
        ] {
            assert_eq!(loggable(whole), whole);
        }
        assert_eq!(loggable(&"/a".repeat(999)), "/a".repeat(256) + "…");
        assert_eq!(loggable("/x/http://me:pw@a.test/"), "/x/http…");
        assert_eq!(loggable("/x/http%3A%2F%2Fme%3Apw%40a.test"), "/x/http…");
        for shape in [Shape::Hex, Shape::Base64] {
            let path = sign("http://me:password@a.test/", shape);
            let (digest, url) = path.rsplit_once('/').unwrap();
            let (cut, _) = url.split_at(url.len() / 2);
            for (before, after) in [
                (digest, url),
                ("/x", url),
                (digest, cut),
                (digest, &format!("{url}/a/b")),
            ] {
                assert_eq!(loggable(&format!("{before}/{after}")), format!("{before}…"));
            }
        }
    }
}
