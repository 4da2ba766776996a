//! Entry points for the benchmarks and the fuzz targets. They are not API.

use std::net::IpAddr;
use std::ops::Range;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use hickory_proto::rr::RecordType;
use http::{HeaderMap, HeaderValue};
use rustls::pki_types::UnixTime;
use tokio::io::AsyncReadExt;
use url::{Host, Url};

use crate::files::Source;
use crate::headers::{AllowedTypes, ByteRange, CacheControl, ContentRange, conditional};
use crate::robots::{AgentClass, Classifier, RobotRules};
use crate::rules::{Loader, RuleFile, Ruleset};
use crate::server::http2::HeaderFrameTracker;
use crate::target::Target;
use crate::upstream::connect::socks;
use crate::upstream::dns::message::{Query, Response};
use crate::upstream::tls::certificate::{self, Certificate};
use crate::upstream::tls::records::RecordStream;

/// A set of rules.
pub struct Rules(Ruleset);

impl Rules {
    /// The error is what `camod check` would print.
    pub fn load(path: &Path) -> Result<Self, String> {
        let loaded = Loader::default().load(&[RuleFile::named(path)]);
        Ok(Self(loaded.map_err(|errors| errors.to_string())?.0))
    }

    /// The rules if they load, and all that `camod check` would say of them. The content is read once
    /// under each of `prefixes`, which are those of a file's name, such as `nutch:`.
    pub fn parse(content: &[u8], prefixes: &[&str]) -> (Option<Self>, String) {
        let mut loader = Loader::keeping_quotes(true);
        for prefixes in prefixes {
            let prefixes = RuleFile::named(prefixes.as_ref()).prefixes;
            loader.read("rules", prefixes, Source::from_bytes(content, 1 << 30));
        }
        match loader.finish() {
            Ok((rules, warnings)) => (Some(Self(rules)), warnings.drawn_as_warnings().collect()),
            Err(errors) => (None, errors.to_string()),
        }
    }

    /// Judges as the proxy does.
    pub fn accept(&self, url: &Url) -> bool {
        self.0.judge(url).is_ok()
    }

    /// What `camod check` would print for a URL that is rewritten and accepted.
    pub fn rewrite(&self, url: &Url) -> Option<String> {
        self.0
            .rewritten_as_typed(url.as_str(), &self.0.judge(url).ok()?)
    }
}

/// The User-Agent classifier.
pub struct Agents(Classifier);

impl Agents {
    /// Compiles it.
    pub fn new() -> Result<Self, regex::Error> {
        Classifier::new().map(Self)
    }

    /// Whether the agent is a robot, and not a person's browser or app.
    pub fn is_robot(&self, agent: &[u8]) -> bool {
        self.0.classify(agent) == AgentClass::Robot
    }
}

/// Whether a file of robot rules lets a robot in, if it says. The error is what `camod check` would print.
pub fn robot_rules_allow(path: &Path, agent: &[u8]) -> Result<Option<bool>, String> {
    let rules = RobotRules::read(path).map_err(|errors| errors.to_string())?;
    Ok(rules
        .judge(agent, AgentClass::Robot, None)
        .map(|verdict| verdict.allows))
}

/// Whether the SSRF guard, with no network opened or closed, lets an address be dialled.
pub fn guard_permits(address: IpAddr) -> bool {
    crate::net::guard::is_public(address)
}

/// What would be fetched for a signed URL, and then for a redirect from it.
pub fn targets(signed: &[u8], location: &[u8]) -> Vec<Url> {
    let Ok(first) = Target::parse(signed) else {
        return Vec::new();
    };
    let mut urls = vec![first.without_credentials()];
    if let Ok(second) = first.redirected_to(location) {
        urls.push(second.without_credentials());
    }
    urls
}

/// The domains in a file of sites. The error is what `camod check` would print.
pub fn site_domains(text: &str) -> Result<Vec<String>, String> {
    let parsed = crate::sites::file::parse("sites", text, false);
    Ok(parsed
        .map_err(|errors| errors.to_string())?
        .0
        .into_keys()
        .collect())
}

/// All that `camod report` reads of a line, if it is a request's.
pub fn logged_request(line: &str) -> Option<String> {
    crate::cli::report::parse::with_request(line, |request| format!("{request:?}"))
}

/// A flag's duration.
pub fn duration(text: &str) -> Option<Duration> {
    crate::util::values::duration(text).ok()
}

/// The `Content-Type` that a client would get for an origin's, with video allowed.
pub fn content_type(label: &[u8]) -> Option<Vec<u8>> {
    let allowed_types = AllowedTypes {
        video: true,
        audio: false,
    };
    let permitted = allowed_types.permit(&label.try_into().ok()?)?;
    Some(permitted.as_bytes().into())
}

/// The type that a body's first bytes show.
pub fn sniff(start: &[u8]) -> Option<&'static str> {
    crate::upstream::validation::sniff::media_type(start)
}

/// The IPv4 addresses that a DNS response gives for `name`, if it is an answer. Its id is replaced by
/// the query's, with the bits of `wrong_id` flipped.
pub fn dns_addresses(name: &str, response: &[u8], wrong_id: u8) -> Option<Vec<IpAddr>> {
    let query = Query::new(&name.parse().ok()?, RecordType::A, true)?;
    let [high, low] = *query.bytes.first_chunk()?;
    let response = [&[high, low ^ wrong_id], response.get(2..)?].concat();
    match query.read_response(&response, false)? {
        Response::Answer(answer) => Some(answer.addresses),
        _ => None,
    }
}

/// Each certificate in an issuer's file, with the URLs of its own issuer.
pub fn issuer_file(file: &[u8]) -> Vec<(Vec<u8>, Vec<String>)> {
    let inspect = |der: &[u8]| {
        let parsed = Certificate::parse(der)?;
        let fitness = parsed.check_fit_for_server(UnixTime::now());
        std::hint::black_box((fitness.is_ok(), parsed.has_short_rsa_key()));
        Some((der.to_vec(), parsed.issuer_urls()))
    };
    let certificates = certificate::parse_file(file);
    certificates.iter().filter_map(|der| inspect(der)).collect()
}

/// Whether `Cache-Control` has `no-store`, `no-cache` and `private`, and its `max-age` and `s-maxage`.
/// A malformed one of those is zero.
pub fn cache_control(headers: &HeaderMap) -> ([bool; 3], [Option<Duration>; 2]) {
    let parsed = CacheControl::of(headers);
    let bans = [
        parsed.no_store,
        parsed.no_cache.is_some(),
        parsed.private.is_some(),
    ];
    let ages = [parsed.max_age, parsed.s_maxage];
    (bans, ages.map(|age| Some(age?.valid().unwrap_or_default())))
}

/// The range that a request asks of a stored body, and its `Content-Range`.
pub fn requested_range(
    request: &HeaderMap,
    stored: &HeaderMap,
    length: u64,
) -> Option<(Range<u64>, Option<HeaderValue>)> {
    let range = ByteRange::of(request)?.within(length);
    let header = conditional::content_range(&range, length);
    conditional::if_range_holds(request, stored).then_some((range, header))
}

/// The first byte and the length in a `Content-Range`, and whether that is the whole file.
pub fn content_range(headers: &HeaderMap) -> Option<(u64, u64, bool)> {
    ContentRange::of(headers).map(|range| (range.first, range.length, range.is_whole_file()))
}

/// Whether a request's conditions call for a 304.
pub fn is_unchanged(request: &HeaderMap, stored: &HeaderMap) -> bool {
    conditional::is_unchanged(request, stored)
}

/// True for each start of a request's headers in what an HTTP/2 client sends, and false for each end.
pub fn http2_header_bounds<'a>(reads: impl Iterator<Item = &'a [u8]>) -> Vec<bool> {
    let mut tracker = HeaderFrameTracker::new();
    let mut bounds = Vec::new();
    for bytes in reads {
        tracker.follow(bytes, |is_start| bounds.push(is_start));
    }
    bounds
}

/// What is sent to a SOCKS proxy that replies so, and what is left unread if it makes a tunnel.
pub fn socks<'a>(replies: &'a [u8], password: &[u8]) -> (Vec<u8>, Option<&'a [u8]>) {
    let login = [b"me".into(), password.into()];
    let host = Host::Domain("a.test".into());
    let mut stream = tokio::io::join(replies, Vec::new());
    let outcome = at_once(socks::handshake(&mut stream, Some(&login), &host, 443));
    let (unread, sent) = stream.into_inner();
    let has_tunnel = matches!(outcome, Poll::Ready(Ok(())));
    (sent, has_tunnel.then_some(unread))
}

/// What rustls is given of a TLS peer's bytes that come in two reads, and whether their end is clean.
pub fn tls_records(first: &[u8], second: &[u8]) -> (Vec<u8>, bool) {
    let mut stream = RecordStream::new(first.chain(second), Arc::default());
    let mut passed = Vec::new();
    let is_clean = matches!(at_once(stream.read_to_end(&mut passed)), Poll::Ready(Ok(_)));
    (passed, is_clean)
}

/// The outcome of work that has all of its input at hand.
fn at_once<T>(work: impl Future<Output = T>) -> Poll<T> {
    pin!(work).poll(&mut Context::from_waker(Waker::noop()))
}
