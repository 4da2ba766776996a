//! The client finds the host that was judged, after a redirect too.

#![no_main]

use url::Url;

// The input is a URL, and perhaps a space and a `Location` after it.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut parts = input.splitn(2, |&byte| byte == b' ');
    let signed = parts.next().unwrap_or_default();
    let location = parts.next().unwrap_or_default();
    for url in camod::internals::targets(signed, location) {
        assert!(matches!(url.scheme(), "http" | "https") && url.host_str() != Some("localhost"));
        // An egress proxy parses it again, and must find the host that we judged.
        let uri: http::Uri = url.as_str().parse().unwrap();
        assert_eq!(uri.host(), url.host_str());
        assert_eq!(Url::parse(url.as_str()).unwrap().host(), url.host());
    }
});
