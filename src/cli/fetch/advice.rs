//! What an operator can do about a refusal.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use serde_json::{Map, Value};

use crate::cli::flags::Flags;
use crate::cli::{environment, settings};
use crate::net::{Guard, host};
use crate::refusal::{Refusal, TlsFailure};
use crate::upstream::untrusted;

const CONTACT: &str = "camod (+https://your.example/contact; you@your.example)";
const UNKNOWN_LENGTH: &str =
    "The body has no declared length; a fetch with a limit of 0 shows its size.";
/// The least timeout that is advised.
const MIN_ADVISED_TIMEOUT: Duration = Duration::from_secs(20);

/// The events of a fetch, each with its fields.
type Steps = [Map<String, Value>];

/// What to try, as lines. `refusal` is `None` if the image is served.
pub(super) fn lines(refusal: Option<&Refusal>, steps: &Steps, flags: &Flags) -> Vec<String> {
    let mut lines = Vec::from_iter(about_entity(steps));
    let Some(refusal) = refusal else {
        lines.extend(about_prefix(steps));
        return lines;
    };
    lines.extend(about(refusal, steps, flags));
    if let Some(host) = last_host(steps)
        && let settings @ [_, ..] = &site_settings(refusal, host, steps, flags)[..]
    {
        lines.push("For this site alone, put these lines in the file of --sites:".into());
        let table = [
            String::new(),
            "[[site]]".into(),
            format!("domains = [\"{host}\"]"),
        ];
        lines.extend(table.into_iter().chain(settings.iter().cloned()));
    }
    lines
}

/// A reminder for an image that is served, if its signed URL has a prefix that the proxy does not know.
fn about_prefix(steps: &Steps) -> Option<String> {
    let prefix = steps.iter().find_map(|step| step.get("prefix")?.as_str())?;
    Some(format!(
        "If it is broken on the site, the front may not strip the prefix: pass --path-prefix {prefix}."
    ))
}

fn about_entity(steps: &Steps) -> Option<String> {
    let target = steps.iter().find_map(|step| step.get("url")?.as_str())?;
    target.contains("&amp;").then(|| {
        "The target holds `&amp;`, which is HTML for `&`. The site must decode entities before it signs a URL.".into()
    })
}

/// The host of the hop at which the fetch ended.
fn last_host(steps: &Steps) -> Option<&str> {
    host::in_text(
        steps
            .iter()
            .rev()
            .find_map(|step| step.get("url")?.as_str())?,
    )
}

/// What `--sites` has given to a key on that hop.
fn applied<'a>(key: &str, steps: &'a Steps) -> Option<&'a str> {
    let mut of_last_hop = steps
        .iter()
        .rev()
        .take_while(|step| !step.contains_key("url"));
    let step = of_last_hop.find(|step| step.get("key").is_some_and(|it| it == key))?;
    step.get("message")?.as_str()
}

/// The settings that may mend a refusal, as lines of TOML. One that the file has already is left out.
fn site_settings(refusal: &Refusal, host: &str, steps: &Steps, flags: &Flags) -> Vec<String> {
    let agent = ("user-agent", format!("\"{CONTACT}\""));
    let mut settings = match refusal {
        Refusal::Redirect { cause, .. } => return site_settings(cause, host, steps, flags),
        Refusal::OriginStatus { status, .. } if *status == 403 => {
            let site = match host.parse() {
                Ok(IpAddr::V6(_)) => &format!("[{host}]"),
                Ok(IpAddr::V4(_)) => host,
                Err(_) => host::registered_domain(host),
            };
            vec![("referer", format!("\"https://{site}/\"")), agent]
        }
        Refusal::OriginStatus { status, .. } if *status == 429 => vec![agent],
        Refusal::Timeout => {
            let timeout = MIN_ADVISED_TIMEOUT.max(2 * flags.origins.timeout);
            vec![("timeout", format!("\"{}s\"", timeout.as_secs()))]
        }
        Refusal::TooLarge(_) => {
            let size = match declared_length(steps) {
                Some(bytes) => bytes.div_ceil(1024).to_string(),
                None => format!(
                    "{}  # a guess",
                    flags.max_size.div_ceil(1024).saturating_mul(4)
                ),
            };
            vec![("max-size", size)]
        }
        _ => Vec::new(),
    };
    settings.retain(|(key, _)| applied(key, steps).is_none());
    Vec::from_iter(
        settings
            .iter()
            .map(|(key, value)| format!("{key} = {value}")),
    )
}

fn declared_length(steps: &Steps) -> Option<u64> {
    steps.iter().find_map(|step| step.get("declared")?.as_u64())
}

/// A sentence or two, which name the flag that would mend it if there is one.
fn about(refusal: &Refusal, steps: &Steps, flags: &Flags) -> Option<String> {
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
        Refusal::OwnAddress(address) => format!(
            "If anyone who can post an image may reach this machine's other ports, pass --allow-network {address}."
        ),
        Refusal::BadPort(_) => {
            "No browser would show it either. Its origin must use another port.".into()
        }
        Refusal::TooManyRedirects => format!(
            "Unless they go in a circle, raise --max-redirects from {}.",
            origins.max_redirects
        ),
        Refusal::Timeout if let Some(setting) = applied("timeout", steps) => {
            format!("Unless the origin is down, raise {setting}.")
        }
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
            403 => format!(
                "Some origins want the Referer of a page that shows their images, and some an agent that they can contact, as with --user-agent '{CONTACT}'."
            ),
            429 => format!(
                "Some origins ration agents that they cannot contact. Try --user-agent '{CONTACT}'."
            ),
            404 if noted("is_loop").is_some() => {
                "Unless that is this very proxy, it is another site's with the same --server-name. Give yours a name of its own, or none."
                    .into()
            }
            401 | 407 => {
                "The image needs a login, and camod passes on no client's cookies or credentials."
                    .into()
            }
            404 | 410 => "The origin has no image at this URL.".into(),
            500..=599 => {
                "The origin is failing. --cache-stale keeps its images showing."
                    .into()
            }
            _ => return None,
        },
        Refusal::TooLarge(_) => match declared_length(steps) {
            bytes if let Some(setting) = applied("max-size", steps) => match bytes {
                Some(bytes) => format!(
                    "It needs {} or more in place of {setting}.",
                    bytes.div_ceil(1024)
                ),
                None => format!("Raise {setting}. {UNKNOWN_LENGTH}"),
            },
            Some(bytes) if environment::value("CAMO_LENGTH_LIMIT").is_some() => {
                format!(
                    "It needs CAMO_LENGTH_LIMIT={bytes} or more, unless --max-size overrules that."
                )
            }
            Some(bytes) => format!("It needs --max-size {} or more.", bytes.div_ceil(1024)),
            None => format!("Raise --max-size. {UNKNOWN_LENGTH}"),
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
