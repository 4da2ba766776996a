//! The `Proxy-Status` header of RFC 9209, which tells a client why an image is broken.

use http::{HeaderName, HeaderValue};

use crate::refusal::Refusal;

/// The name of the header.
pub(super) const NAME: HeaderName = HeaderName::from_static("proxy-status");

/// The writer of `Proxy-Status` values, under `--explain-errors`.
pub(crate) struct ProxyStatus {
    member: String,
}

impl ProxyStatus {
    pub(crate) fn new(server_name: &HeaderValue) -> Self {
        Self {
            member: member_name(server_name),
        }
    }

    pub(super) fn explain(&self, refusal: &Refusal) -> Option<HeaderValue> {
        let mut value = self.member.clone();
        if let Some(error) = refusal.proxy_error() {
            value.extend(["; error=", error]);
        }
        if let Refusal::OriginStatus { status, .. } = refusal {
            value.extend(["; received-status=", status.as_str()]);
        }
        value.extend(["; details=", &quoted(&refusal.public_cause())]);
        value.try_into().ok()
    }
}

/// The server's name as a member of a structured list (RFC 9651): a token, or else a string.
pub(crate) fn member_name(server_name: &HeaderValue) -> String {
    let name = String::from_utf8_lossy(server_name.as_bytes());
    let is_token = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    if is_token {
        name.into_owned()
    } else {
        quoted(&name)
    }
}

fn quoted(text: &str) -> String {
    let printable = text.replace(|c| !matches!(c, ' '..='~'), "?");
    format!(
        "\"{}\"",
        printable.replace('\\', "\\\\").replace('"', "\\\"")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_odd_name_stays_one_string() {
        let status = ProxyStatus::new(&HeaderValue::from_bytes("a\", b\\é".as_bytes()).unwrap());
        let wanted = r#""a\", b\\?"; error=http_request_error; details="no such route""#;
        assert_eq!(status.explain(&Refusal::NoRoute).unwrap(), wanted);
    }
}
