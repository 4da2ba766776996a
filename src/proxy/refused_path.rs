//! The path of a request that has no route or a bad signature, as the access log may hold it.

use percent_encoding::percent_decode_str;

use crate::robots::TRAP_FOLDER;
use crate::signature::pasted;
use crate::util::path::strip_prefix;

/// The limit on a logged path, in bytes.
const MAX_PATH_LENGTH: usize = 512;

/// The path, cut to the limit and before any segment that may spell a URL's credentials.
pub(super) fn loggable(path: &str) -> String {
    // Another address's trap could be used to get that address banned.
    if strip_prefix(path, TRAP_FOLDER).is_some() {
        return format!("/{TRAP_FOLDER}/…");
    }
    let has_credentials = |url: &[u8]| {
        let url = String::from_utf8_lossy(url);
        let mut authorities = url
            .split(":/")
            .skip(1)
            .filter_map(|rest| rest.trim_start_matches('/').split('/').next());
        authorities.any(|authority| authority.contains('@'))
    };
    let mut end = path.floor_char_boundary(MAX_PATH_LENGTH);
    let mut cut_before = |marks: &[&str]| {
        let starts = marks.iter().filter_map(|mark| path.find(mark));
        end = end.min(starts.min().unwrap_or(0));
    };
    if has_credentials(&Vec::from_iter(percent_decode_str(path))) {
        cut_before(&[":", "%3A", "%3a"]);
    }
    // What cannot be decoded may hold them too.
    if pasted::claimed_url(path).is_some_and(|url| url.is_empty() || has_credentials(&url)) {
        cut_before(&["/68747470", "/aHR0c"]);
    }
    match path.split_at_checked(end) {
        Some((start, rest)) if !rest.is_empty() => format!("{start}…"),
        _ => path.into(),
    }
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
            &sign("http://a.test/b@2x.png", Shape::Hex),
        ] {
            assert_eq!(loggable(whole), whole);
        }
        assert_eq!(loggable(&"/a".repeat(999)), "/a".repeat(256) + "…");
        assert_eq!(loggable("/x/http://me:pw@a.test/"), "/x/http…");
        assert_eq!(loggable("/x/http%3A%2F%2Fme%3Apw%40a.test"), "/x/http…");
        for shape in [Shape::Hex, Shape::Base64] {
            let path = sign("http://me:pw@a.test/", shape);
            assert_eq!(
                loggable(&path),
                format!("{}…", path.rsplit_once('/').unwrap().0)
            );
        }
    }
}
