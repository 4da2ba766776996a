//! What an operator can do about a refusal.

use std::net::{IpAddr, Ipv6Addr};

use serde_json::{Map, Value};

use crate::cli::flags::Flags;
use crate::cli::{environment, settings};
use crate::net::Guard;
use crate::refusal::{Refusal, TlsFailure};
use crate::upstream::untrusted;

const CONTACT: &str = "--user-agent 'camod (+https://your.example/contact; you@your.example)'";

/// A reminder for an image that is served, if its signed URL has a prefix that the proxy does not know.
pub(super) fn about_prefix(steps: &[Map<String, Value>]) -> Option<String> {
    let prefix = steps.iter().find_map(|step| step.get("prefix")?.as_str())?;
    Some(format!(
        "If it is broken on the site, the front may not strip the prefix: pass --path-prefix {prefix}."
    ))
}

/// A sentence or two, which name the flag that would mend it if there is one.
pub(super) fn about(
    refusal: &Refusal,
    steps: &[Map<String, Value>],
    flags: &Flags,
) -> Option<String> {
    let noted = |name| steps.iter().rev().find_map(|step| step.get(name));
    let origins = &flags.origins;
    Some(match refusal {
        Refusal::Redirect { cause, .. } => return about(cause, steps, flags),
        Refusal::NoRoute => {
            "A signed path is /DIGEST/URL or /DIGEST?url=URL, as `url-tool encode` makes it.".into()
        }
        Refusal::BadSignature => {
            "Check that the site signs with the same --key, and that the URL is whole. \
             If this is an image on someone else's camo, sign it with `url-tool encode` first."
                .into()
        }
        Refusal::Credentials => "--allow-credential-urls sends them to that host.".into(),
        Refusal::Rules(_) => {
            "Change the rules. A block list is overruled by --filter-ruleset except:FILE.".into()
        }
        Refusal::Address(address) if may_hold_metadata(*address) => {
            "Clouds hand out a machine's credentials at this address, so keep it closed.".into()
        }
        Refusal::Address(address) => {
            let opened = Guard {
                allowed: Vec::from_iter(address.to_string().parse().ok()),
                ..settings::guard(origins)
            };
            match opened.permits(*address) {
                true => format!(
                    "If anyone who can post an image may reach that address, pass --allow-network {address}."
                ),
                false => {
                    "--deny-network closes it, or the IPv4 address inside it is refused.".into()
                }
            }
        }
        Refusal::TooManyRedirects => format!(
            "Unless they go in a circle, raise --max-redirects from {}.",
            origins.max_redirects
        ),
        Refusal::Timeout => format!(
            "Unless the origin is down, raise --timeout from {:?}.",
            origins.timeout
        ),
        Refusal::TransferTimeout => format!(
            "Raise --transfer-timeout from {:?}.",
            flags.clients.transfer_timeout
        ),
        Refusal::Dns(_) => {
            "Check the name's spelling, and the name servers in /etc/resolv.conf.".into()
        }
        Refusal::Egress(_) | Refusal::EgressAsTarget => {
            "Check HTTP_PROXY, HTTPS_PROXY and NO_PROXY.".into()
        }
        _ if *refusal == untrusted() => {
            "If the authority is your own, add it to SSL_CERT_FILE.".into()
        }
        Refusal::Certificate(_) | Refusal::Tls(TlsFailure::Unsupported(_)) => {
            "Only the origin's owner can mend that.".into()
        }
        Refusal::OriginStatus { status, .. } => match status.as_u16() {
            403 | 429 => {
                format!("Some origins turn away agents that they cannot contact. Try {CONTACT}.")
            }
            401 | 407 => {
                "The image needs a login, and camod passes on no client's cookies or credentials."
                    .into()
            }
            404 | 410 => "The origin has no image at this URL.".into(),
            500..=599 => {
                "The origin is failing. With a cache, --cache-stale keeps its images showing."
                    .into()
            }
            _ => return None,
        },
        Refusal::TooLarge => match noted("declared").and_then(Value::as_u64) {
            Some(bytes) if environment::value("CAMO_LENGTH_LIMIT").is_some() => {
                format!(
                    "It needs CAMO_LENGTH_LIMIT={bytes} or more, unless --max-size overrules that."
                )
            }
            Some(bytes) => format!("It needs --max-size {} or more.", bytes.div_ceil(1024)),
            None => "Raise --max-size.".into(),
        },
        Refusal::NoType => about_type("", noted("recognised"), flags)?,
        Refusal::BadType(label) => about_type(label, noted("recognised"), flags)?,
        _ => return None,
    })
}

fn about_type(label: &str, recognised: Option<&Value>, flags: &Flags) -> Option<String> {
    let found = recognised
        .and_then(Value::as_str)
        .unwrap_or(label)
        .to_ascii_lowercase();
    Some(match found.split(['/', ';']).collect::<Vec<_>>()[..] {
        [kind @ ("video" | "audio"), ..] => format!("--allow-content-{kind} serves it."),
        _ if flags.content.no_sniff => "If it is a mislabelled image, it is served without --no-sniff.".into(),
        ["text", "html", ..] => "This is a web page. Link to the image on it, if it is no error or login page.".into(),
        [_, "plain" | "xml" | "octet-stream", ..] | [""] => {
            "Its first bytes show no image either. An SVG or a compressed body is never guessed, so its origin must label it.".into()
        }
        _ => return None,
    })
}

/// Whether an address is link-local, or is one of the others that clouds use for their metadata.
fn may_hold_metadata(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => {
            address.is_link_local()
                || matches!(address.octets(), [168, 63, 129, 16] | [100, 100, 100, 200])
        }
        IpAddr::V6(address) => {
            address.is_unicast_link_local()
                || address == Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254)
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn nobody_is_told_to_open_a_metadata_address() {
        let flags = Flags::parse_from(["camod"]);
        for (address, is_advised) in [
            ("10.0.0.1", true),
            ("169.254.169.254", false),
            ("::ffff:168.63.129.16", false),
            ("fd00:ec2::254", false),
        ] {
            let advice = about(&Refusal::Address(address.parse().unwrap()), &[], &flags).unwrap();
            assert_eq!(advice.contains("--allow-network"), is_advised, "{address}");
        }
    }
}
