//! What an operator can do about a refusal.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use serde_json::{Map, Value};

use crate::cli::environment;
use crate::config;
use crate::config::flags::Flags;
use crate::net::{Guard, host};
use crate::refusal::{Refusal, TlsFailure};
use crate::upstream::untrusted;

const CONTACT: &str = "camod (+https://your.example/contact; you@your.example)";
const ENTITY: &str = "The target holds `&amp;`, which is HTML for `&`. The site must decode entities before it signs a URL.";
const UNKNOWN_LENGTH: &str =
    "The body has no declared length; a fetch with a limit of 0 shows its size.";
/// The least timeout that is advised.
const MIN_ADVISED_TIMEOUT: Duration = Duration::from_secs(20);

/// The events of a fetch, each with its fields.
type Steps = [Map<String, Value>];

/// What to try, as lines. `refusal` is `None` if the image is served.
pub(super) fn lines(refusal: Option<&Refusal>, steps: &Steps, flags: &Flags) -> Vec<String> {
    let mut lines = Vec::new();
    if texts("url", steps)
        .next()
        .is_some_and(|target| target.contains("&amp;"))
    {
        lines.push(ENTITY.into());
    }
    let Some(refusal) = refusal else {
        if let Some(prefix) = texts("prefix", steps).next() {
            lines.push(format!(
                "If it is broken on the site, the front may not strip the prefix: pass --path-prefix {prefix}."
            ));
        }
        return lines;
    };
    let refusal = first_cause(refusal);
    lines.extend(about(refusal, steps, flags));
    let Some(last_host) = texts("url", steps).next_back().and_then(host::in_text) else {
        return lines;
    };
    let mut settings = site_settings(refusal, last_host, steps, flags);
    settings.retain(|(key, _)| applied(key, steps).is_none());
    if !settings.is_empty() {
        lines.push("For this site alone, put these lines in the file of --sites:".into());
        lines.push(String::new());
        lines.push("[[site]]".into());
        lines.push(format!("domains = [\"{last_host}\"]"));
        for (key, value) in settings {
            lines.push(format!("{key} = {value}"));
        }
    }
    lines
}

/// A refusal without the redirects that led to it.
fn first_cause(refusal: &Refusal) -> &Refusal {
    match refusal {
        Refusal::Redirect { cause, .. } => first_cause(cause),
        _ => refusal,
    }
}

/// The text of a field, from each step that has it.
fn texts<'a>(field: &str, steps: &'a Steps) -> impl DoubleEndedIterator<Item = &'a str> {
    steps
        .iter()
        .filter_map(move |step| step.get(field)?.as_str())
}

/// What `--sites` has given to a key on the last hop.
fn applied<'a>(key: &str, steps: &'a Steps) -> Option<&'a str> {
    let step = steps
        .iter()
        .rev()
        .take_while(|step| !step.contains_key("url"))
        .find(|step| step.get("key").is_some_and(|name| name == key))?;
    step.get("message")?.as_str()
}

/// The keys of `--sites` that may mend a refusal, each with a value in TOML.
fn site_settings(
    refusal: &Refusal,
    host: &str,
    steps: &Steps,
    flags: &Flags,
) -> Vec<(&'static str, String)> {
    let agent = ("user-agent", format!("\"{CONTACT}\""));
    match refusal {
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
        Refusal::TooLarge(_) if let Some(bytes) = declared_length(steps) => {
            vec![("max-size", bytes.div_ceil(1024).to_string())]
        }
        Refusal::TooLarge(_) => {
            let guess = flags.max_size.div_ceil(1024).saturating_mul(4);
            vec![("max-size", format!("{guess}  # a guess"))]
        }
        _ => Vec::new(),
    }
}

fn declared_length(steps: &Steps) -> Option<u64> {
    steps.iter().find_map(|step| step.get("declared")?.as_u64())
}

/// A sentence or two, which name the flag that would mend it if there is one.
fn about(refusal: &Refusal, steps: &Steps, flags: &Flags) -> Option<String> {
    let origins = &flags.origins;
    Some(match refusal {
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
        Refusal::Address(address) => about_address(*address, flags),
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
        Refusal::OriginStatus { status, .. } => about_status(status.as_u16(), steps)?,
        Refusal::TooLarge(_) => about_size(steps),
        Refusal::NoType => about_type("", steps, flags)?,
        Refusal::BadType(label) => about_type(label, steps, flags)?,
        _ => return None,
    })
}

fn about_address(address: IpAddr, flags: &Flags) -> String {
    if may_hold_metadata(address) {
        return "Clouds hand out a machine's credentials at this address, so keep it closed."
            .into();
    }
    let opened = Guard {
        allowed: address.to_string().parse().into_iter().collect(),
        ..config::guard(&flags.origins)
    };
    if !opened.permits(address) {
        return "--deny-network closes it, or the IPv4 address inside it is refused.".into();
    }
    format!(
        "If anyone who can post an image may reach that address, pass --allow-network {address}."
    )
}

fn about_status(status: u16, steps: &Steps) -> Option<String> {
    let is_loop = steps.iter().any(|step| step.contains_key("is_loop"));
    let advice = match status {
        403 => &format!(
            "Some origins want the Referer of a page that shows their images, \
             and some an agent that they can contact, as with --user-agent '{CONTACT}'."
        ),
        429 => &format!(
            "Some origins ration agents that they cannot contact. Try --user-agent '{CONTACT}'."
        ),
        404 if is_loop => {
            "Unless that is this very proxy, it is another site's with the same --server-name. \
             Give yours a name of its own, or none."
        }
        401 | 407 => {
            "The image needs a login, and camod passes on no client's cookies or credentials."
        }
        404 | 410 => "The origin has no image at this URL.",
        500..=599 => "The origin is failing. --cache-stale keeps its images showing.",
        _ => return None,
    };
    Some(advice.into())
}

fn about_size(steps: &Steps) -> String {
    let setting = applied("max-size", steps);
    let Some(bytes) = declared_length(steps) else {
        let setting = setting.unwrap_or("--max-size");
        return format!("Raise {setting}. {UNKNOWN_LENGTH}");
    };
    let kibibytes = bytes.div_ceil(1024);
    if let Some(setting) = setting {
        format!("It needs {kibibytes} or more in place of {setting}.")
    } else if environment::value("CAMO_LENGTH_LIMIT").is_some() {
        format!("It needs CAMO_LENGTH_LIMIT={bytes} or more, unless --max-size overrules that.")
    } else {
        format!("It needs --max-size {kibibytes} or more.")
    }
}

fn about_type(label: &str, steps: &Steps, flags: &Flags) -> Option<String> {
    let recognised = texts("recognised", steps).next_back();
    let media_type = recognised.unwrap_or(label).to_ascii_lowercase();
    let parts: Vec<_> = media_type.split(['/', ';']).collect();
    let advice = match parts[..] {
        ["video", ..] => "--allow-content-video serves it.",
        ["audio", ..] => "--allow-content-audio serves it.",
        _ if flags.content.no_sniff => {
            "If it is a mislabelled image, it is served without --no-sniff."
        }
        ["text", "html", ..] => {
            "This is a web page. Link to the image on it, if it is no error or login page."
        }
        [_, "plain" | "xml" | "octet-stream", ..] | [""] => {
            "Its first bytes show no image either. \
             An SVG or a compressed body is never guessed, so its origin must label it."
        }
        _ => return None,
    };
    Some(advice.into())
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
