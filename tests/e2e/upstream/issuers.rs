//! Origins that leave out their intermediate certificates.

use std::thread;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, CustomExtension, DnType, IsCa, KeyPair,
};

use super::assert_cause;
use crate::support::*;

const UNFETCHED: &str = "its issuer could not be fetched";

type Authority = CertifiedIssuer<'static, KeyPair>;

/// A short DER element.
fn der(tag: u8, content: &[u8]) -> Vec<u8> {
    [&[tag, i8::try_from(content.len()).unwrap() as u8], content].concat()
}

/// A certificate's content, with the URLs of its issuer's between spaces.
fn params(name: &str, issuer_urls: &str) -> CertificateParams {
    let mut params = CertificateParams::new([name.to_owned()]).unwrap();
    params.distinguished_name.push(DnType::CommonName, name);
    let ca_issuers = der(0x06, &[0x2b, 6, 1, 5, 5, 7, 48, 2]);
    let entry = |url: &str| {
        der(
            0x30,
            &[&ca_issuers[..], &der(0x86, url.as_bytes())].concat(),
        )
    };
    let entries: Vec<_> = issuer_urls.split(' ').flat_map(entry).collect();
    let access = der(0x30, &entries);
    let extension = CustomExtension::from_oid_content(&[1, 3, 6, 1, 5, 5, 7, 1, 1], access);
    params.custom_extensions.push(extension);
    params
}

fn authority(name: &str, issuer: Option<(&Authority, &str)>) -> Authority {
    let mut params = params(name, issuer.map_or("none:", |issuer| issuer.1));
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let key = KeyPair::generate().unwrap();
    match issuer {
        Some((issuer, _)) => CertifiedIssuer::signed_by(params, key, issuer).unwrap(),
        None => CertifiedIssuer::self_signed(params, key).unwrap(),
    }
}

/// An origin that sends its own certificate alone.
fn origin_under(issuer: &Authority, issuer_url: &str) -> Origin {
    origin_sending(&[], issuer, issuer_url)
}

fn origin_sending(more: &[&rcgen::Certificate], issuer: &Authority, issuer_url: &str) -> Origin {
    let key = KeyPair::generate().unwrap();
    let leaf = params("127.0.0.1", issuer_url)
        .signed_by(&key, issuer)
        .unwrap();
    Origin::with_png_on(
        "127.0.0.1",
        Some(&Certificate::of_chain(&[&[&leaf], more].concat(), &key)),
    )
}

fn publish(file: &[u8]) -> Origin {
    Origin::responding(raw_response(200, &[], file))
}

/// A proxy that trusts one root, that root, and an intermediate under it.
fn start(flags: &[&str]) -> (Camod, Authority, Authority) {
    let scratch = Scratch::new();
    let root = authority("root", None);
    let roots = scratch.write("roots.pem", root.pem());
    let camod = Camod::start_with(
        &[&["--explain-errors", "--timeout=20s"], flags].concat(),
        &[("SSL_CERT_FILE", &roots)],
    );
    let intermediate = authority("intermediate", Some((&root, "none:")));
    (camod, root, intermediate)
}

#[test]
fn an_issuer_is_fetched_once_for_many_requests_and_origins() {
    let (camod, _, intermediate) = start(&[]);
    let published = publish(intermediate.der());
    let origins = [(); 3].map(|()| origin_under(&intermediate, &published.url("/ca.der")));
    thread::scope(|scope| {
        for origin in origins.iter().cycle().take(9) {
            scope.spawn(|| {
                camod
                    .get_with(&origin.url("/"), &["Accept-Language: fi"])
                    .assert_png();
            });
        }
    });
    assert_eq!(published.requests().len(), 1);
    assert_eq!(published.last_request().header("accept-language"), None);
}

#[test]
fn an_issuer_gets_no_header_of_the_origins_site() {
    let scratch = Scratch::new();
    let sites = site(
        "127.0.0.1",
        "referer = 'https://a.test/'\nuser-agent = 'own'",
    );
    let (camod, _, intermediate) = start(&["--sites", &scratch.write("sites", sites)]);
    let published = Origin::responding_on("127.0.0.2", raw_response(200, &[], intermediate.der()));
    camod
        .get(&origin_under(&intermediate, &published.url("/")).url("/"))
        .assert_png();
    let request = published.last_request();
    assert_eq!(
        ["referer", "user-agent"].map(|name| request.header(name)),
        [None, Some("camod")]
    );
}

#[test]
fn an_issuer_may_be_pem_or_pkcs_7_or_behind_a_redirect() {
    if !installed(&["openssl"]) {
        return;
    }
    let (camod, _, intermediate) = start(&[]);
    let scratch = Scratch::new();
    let pem = scratch.write("ca.pem", intermediate.pem());
    let bundle = scratch.path("ca.p7c");
    let convert = [
        "crl2pkcs7",
        "-nocrl",
        "-certfile",
        &pem,
        "-outform",
        "DER",
        "-out",
        &bundle,
    ];
    run(clean_command("openssl").args(convert), b"").unwrap();
    let moved = publish(intermediate.der());
    for published in [
        publish(intermediate.pem().as_bytes()),
        publish(&std::fs::read(bundle).unwrap()),
        Origin::responding(redirect(&moved.url("/"), &[])),
    ] {
        camod
            .get(&origin_under(&intermediate, &published.url("/")).url("/"))
            .assert_png();
    }
}

#[test]
fn a_status_that_redirects_no_image_redirects_no_issuer() {
    let (camod, _, intermediate) = start(&[]);
    let published = publish(intermediate.der());
    let location = format!("Location: {}", published.url("/"));
    for status in [300, 304, 305] {
        let pointer = Origin::responding(raw_response(status, &[&location], b""));
        let origin = origin_under(&intermediate, &pointer.url("/"));
        assert_cause(&camod.get(&origin.url("/")), UNFETCHED);
        assert_eq!(pointer.requests().len(), 1);
    }
    assert_eq!(published.connections(), 0);
}

#[test]
fn three_missing_issuers_are_fetched_and_a_fourth_is_not() {
    let (camod, _, mut issuer) = start(&[]);
    for depth in 1..=4 {
        let url = publish(issuer.der()).url("/");
        let response = camod.get(&origin_under(&issuer, &url).url("/"));
        assert_eq!(response.status, if depth <= 3 { 200 } else { 404 });
        issuer = authority(&format!("level{depth}"), Some((&issuer, &url)));
    }
}

#[test]
fn an_issuer_is_fetched_past_an_expired_or_retired_copy() {
    let (camod, root, intermediate) = start(&[]);
    let retired_root = authority("retired", None);
    let copy = |signer: &Authority, last_year, key: &KeyPair| {
        let mut params = params("intermediate", &publish(signer.der()).url("/"));
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        params.signed_by(key, signer).unwrap()
    };
    let expired = copy(&root, 2000, intermediate.key());
    let retired = copy(&retired_root, 4000, intermediate.key());
    let other_key = copy(&root, 4000, &KeyPair::generate().unwrap());
    for sent in [
        &[&expired][..],
        &[&retired],
        &[&retired, retired_root.as_ref()],
        &[&other_key],
    ] {
        let url = publish(intermediate.der()).url("/");
        camod
            .get(&origin_sending(sent, &intermediate, &url).url("/"))
            .assert_png();
    }
    let origin = origin_sending(&[&expired], &intermediate, &publish(b"").url("/"));
    for _ in 0..2 {
        assert_cause(&camod.get(&origin.url("/")), "it has expired");
    }
}

#[test]
fn an_issuers_second_url_makes_up_for_its_first() {
    let (camod, _, intermediate) = start(&[]);
    let useless = publish(authority("stranger", None).der());
    for first in [Origin::silent(), publish(b"<html>"), useless] {
        let second = publish(intermediate.der());
        let urls = format!("{} ldap://a {}", first.url("/"), second.url("/"));
        for _ in 0..2 {
            camod
                .get(&origin_under(&intermediate, &urls).url("/"))
                .assert_png();
        }
        assert_eq!(
            [first, second].map(|server| server.requests().len()),
            [1, 1]
        );
    }
}

#[test]
fn a_fetched_certificate_is_not_trusted() {
    let (camod, ..) = start(&[]);
    let stranger = authority("stranger", None);
    let published = publish(stranger.der());
    let response = camod.get(&origin_under(&stranger, &published.url("/")).url("/"));
    assert_cause(&response, "no trusted authority signed it");
    assert_eq!(published.requests().len(), 1);
}

#[test]
fn an_issuer_is_not_fetched_past_the_guard_or_the_deny_rules() {
    let scratch = Scratch::new();
    let (camod, _, intermediate) = start(&[
        "--filter-ruleset",
        &scratch.write("rules", "deny||127.0.0.2||"),
    ]);
    for host in ["127.0.0.3", "127.0.0.2"] {
        let closed = Origin::with_png_on(host, None);
        for url in [
            closed.url("/"),
            Origin::responding(redirect(&closed.url("/"), &[])).url("/"),
        ] {
            assert_cause(
                &camod.get(&origin_under(&intermediate, &url).url("/")),
                UNFETCHED,
            );
        }
        assert_eq!(closed.connections(), 0);
    }
}

#[test]
fn an_issuer_that_is_large_silent_or_no_certificate_is_given_up_and_not_asked_again() {
    let (camod, _, intermediate) = start(&[]);
    let padded = intermediate.pem() + &"\n".repeat(32 << 10);
    for published in [
        publish(padded.as_bytes()),
        Origin::silent(),
        publish(b"<html>"),
    ] {
        let origin = origin_under(&intermediate, &published.url("/"));
        for _ in 0..2 {
            assert_cause(&camod.get(&origin.url("/")), UNFETCHED);
        }
        assert_eq!(published.requests().len(), 1);
    }
}
