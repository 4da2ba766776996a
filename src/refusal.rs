//! Every reason not to serve a request, and its one mapping to a status, a text, a metric and a log
//! line.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use http::{HeaderValue, StatusCode};
use strum::{EnumDiscriminants, EnumString, IntoStaticStr, VariantNames};

use crate::rules::Denial;
use crate::signature::BadSignature;

/// What stands before and after the URL of a hop, in the cause of a refusal that follows a redirect.
/// [`Refusal::without_hop`] reads them back, also from old logs.
const BEFORE_HOP: &str = "after a redirect to ";
const AFTER_HOP: &str = ": ";

/// Why a request was refused, or its response aborted.
///
/// `Display` gives the precise cause, for the operator alone: it may name internal addresses. A
/// variant's name is the `reason` in metrics and logs, so it must not change.
#[derive(Clone, Debug, PartialEq, thiserror::Error, EnumDiscriminants)]
#[strum_discriminants(
    name(Reason),
    doc = "The kind of a [`Refusal`], as metrics and logs name it.",
    derive(EnumString, IntoStaticStr, VariantNames),
    strum(serialize_all = "snake_case")
)]
pub(crate) enum Refusal {
    #[error("the method is neither GET nor HEAD")]
    Method,
    #[error("no such route")]
    NoRoute,
    #[error("the request has been through this proxy before")]
    Loop,
    #[error("the signature is wrong")]
    BadSignature,
    #[error("the URL cannot be parsed")]
    BadUrl,
    #[error("the URL is longer than 8,192 bytes")]
    UrlTooLong,
    #[error("the URL is neither http nor https")]
    BadScheme,
    #[error("the host is local or malformed")]
    BadHost,
    #[error("the URL holds credentials")]
    Credentials,
    #[error("{0}")]
    Rules(Denial),
    #[error("the address {0} may not be dialled")]
    Address(IpAddr),
    #[error("browsers refuse port {0}, which is another protocol's")]
    BadPort(u16),
    #[error("the address {0} is this machine's own, which is open on ports 80 and 443 alone")]
    OwnAddress(IpAddr),
    #[error("the URL names the egress proxy")]
    EgressAsTarget,
    #[error("disallowed by line {0} of --robot-rules")]
    RobotDisallowed(u32),
    #[error("robots may not have this target")]
    RobotRestricted,
    #[error("the asker has fetched the trap in robots.txt")]
    RobotTrap,
    #[error("the asker's address is banned")]
    RobotBanned,
    #[error("the browser has yet to show that it runs scripts")]
    RobotChallenge(Box<ChallengePage>),
    #[error("there is no room for the request, in --memory or under --max-requests")]
    Overloaded,
    #[error("the fetch had stalled, and its slot was needed for another site")]
    Evicted,
    #[error("the proxy cancelled the shared fetch")]
    Cancelled,
    #[error("no file descriptor is free")]
    OutOfDescriptors,
    #[error("{BEFORE_HOP}{to}{AFTER_HOP}{cause}")]
    Redirect { to: String, cause: Box<Self> },
    #[error("too many redirects")]
    TooManyRedirects,
    #[error("DNS look-up failed: {0}")]
    Dns(String),
    #[error("cannot connect: {0}")]
    Connect(io::ErrorKind, String),
    #[error("the egress proxy failed: {0}")]
    Egress(String),
    #[error("the origin's certificate is not valid: {0}")]
    Certificate(&'static str),
    #[error("TLS failed: {0}")]
    Tls(TlsFailure),
    #[error("the origin's answer is broken: {0}")]
    Protocol(String),
    #[error("the origin was silent for too long")]
    Timeout,
    #[error("the response took longer than --transfer-timeout")]
    TransferTimeout,
    #[error("the reader took nothing for --write-timeout")]
    WriteTimeout,
    #[error("the origin answered {}", .status.as_u16())]
    OriginStatus {
        status: StatusCode,
        retry_after: Option<Duration>,
    },
    /// With its type if that is video or audio, of which a range may yet be within the limit.
    #[error("the body is larger than --max-size")]
    TooLarge(Option<HeaderValue>),
    #[error("the origin gave no content type")]
    NoType,
    #[error("the content type is not allowed: {0}")]
    BadType(String),
}

/// Why TLS failed, other than by a certificate that is not valid.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum TlsFailure {
    /// The origin needs what rustls does not do. The text is ours, so a client may see it.
    #[error("{0}")]
    Unsupported(&'static str),
    #[error("{0}")]
    Other(String),
}

/// The page of the robot challenge, which a browser gets in place of a refusal's text.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ChallengePage {
    pub(crate) html: String,
    /// Its `Content-Security-Policy`.
    pub(crate) policy: HeaderValue,
}

impl Refusal {
    /// The refusal of an origin's status that names no time to try again.
    pub(crate) fn origin_status(status: StatusCode) -> Self {
        Self::OriginStatus {
            status,
            retry_after: None,
        }
    }

    /// The status and the body that the client gets. The texts are go-camo's, and deployments match
    /// on them.
    pub(crate) fn status_and_text(&self) -> (StatusCode, &'static str) {
        const NOT_FOUND: StatusCode = StatusCode::NOT_FOUND;
        const BAD_REQUEST: StatusCode = StatusCode::BAD_REQUEST;
        const FETCH_ERROR: &str = "Error Fetching Resource\n";
        match self {
            Self::Method => (StatusCode::METHOD_NOT_ALLOWED, "Method Not Allowed\n"),
            Self::NoRoute => (NOT_FOUND, "404 Not Found\n"),
            Self::Loop => (NOT_FOUND, "Request loop failure\n"),
            Self::BadSignature => (StatusCode::FORBIDDEN, "Bad Signature\n"),
            Self::RobotDisallowed(_)
            | Self::RobotRestricted
            | Self::RobotTrap
            | Self::RobotBanned
            | Self::RobotChallenge(_) => (StatusCode::FORBIDDEN, "Forbidden\n"),
            Self::BadUrl => (BAD_REQUEST, "Bad url\n"),
            Self::UrlTooLong => (StatusCode::URI_TOO_LONG, "URI Too Long\n"),
            Self::Overloaded | Self::Evicted | Self::Cancelled | Self::OutOfDescriptors => {
                (StatusCode::SERVICE_UNAVAILABLE, "Service Unavailable\n")
            }
            Self::BadScheme => (NOT_FOUND, "Bad url scheme\n"),
            Self::BadHost => (NOT_FOUND, "Bad url host\n"),
            Self::Credentials => (NOT_FOUND, "Userinfo URL rejected\n"),
            Self::Rules(_) | Self::EgressAsTarget => {
                (NOT_FOUND, "Rejected due to filter-ruleset\n")
            }
            Self::Redirect { cause, .. }
                if matches!(**cause, Self::Timeout | Self::OutOfDescriptors) =>
            {
                cause.status_and_text()
            }
            Self::Address(_)
            | Self::BadPort(_)
            | Self::OwnAddress(_)
            | Self::Redirect { .. }
            | Self::TooManyRedirects
            | Self::Dns(_)
            | Self::Connect(..)
            | Self::Egress(_)
            | Self::Certificate(_)
            | Self::Tls(_)
            | Self::Protocol(_) => (NOT_FOUND, FETCH_ERROR),
            Self::Timeout | Self::TransferTimeout | Self::WriteTimeout => {
                (StatusCode::GATEWAY_TIMEOUT, FETCH_ERROR)
            }
            Self::OriginStatus { status, .. } => match status.as_u16() {
                500 | 502 | 503 | 504 => (StatusCode::BAD_GATEWAY, FETCH_ERROR),
                300 => (NOT_FOUND, "Multiple choices not supported\n"),
                _ => (NOT_FOUND, "Not Found\n"),
            },
            Self::TooLarge(_) => (NOT_FOUND, "Content length exceeded\n"),
            Self::NoType => (BAD_REQUEST, "Empty content-type returned\n"),
            Self::BadType(_) => (BAD_REQUEST, "Unsupported content-type returned\n"),
        }
    }

    /// Whether the origin did respond, with something that is not served.
    pub(crate) fn is_about_origin_response(&self) -> bool {
        matches!(
            self,
            Self::OriginStatus { .. } | Self::TooLarge(_) | Self::NoType | Self::BadType(_)
        )
    }

    /// Whether it can come only after the signature has been verified.
    pub(crate) fn follows_signature(&self) -> bool {
        !matches!(
            self,
            Self::Method | Self::NoRoute | Self::Loop | Self::BadSignature | Self::RobotTrap
        )
    }

    /// The label for metrics and logs: one of [`Self::reasons`], whatever the request held.
    pub(crate) fn reason(&self) -> &'static str {
        match self {
            Self::Redirect { cause, .. } => cause.reason(),
            _ => Reason::from(self).into(),
        }
    }

    pub(crate) fn reasons() -> impl Iterator<Item = &'static str> {
        let names = Reason::VARIANTS.iter().copied();
        names.filter(|name| name.parse() != Ok(Reason::Redirect))
    }

    /// A logged cause without the redirect that led to it, whose URL differs from one image to the next.
    pub(crate) fn without_hop(logged: &str) -> &str {
        if let Some(hop) = logged.strip_prefix(BEFORE_HOP)
            && let Some((_, cause)) = hop.split_once(AFTER_HOP)
        {
            return cause;
        }
        logged
    }

    /// The error type of RFC 9209. An origin's own status is no error of the proxy.
    pub(crate) fn proxy_error(&self) -> Option<&'static str> {
        Some(match self {
            Self::OriginStatus { .. } => return None,
            Self::Redirect { cause, .. } => return cause.proxy_error(),
            Self::Method | Self::NoRoute | Self::BadUrl | Self::UrlTooLong | Self::BadScheme => {
                "http_request_error"
            }
            Self::Overloaded | Self::Evicted | Self::OutOfDescriptors => "connection_limit_reached",
            Self::Cancelled => "proxy_internal_error",
            Self::BadSignature
            | Self::BadHost
            | Self::BadPort(_)
            | Self::Credentials
            | Self::Rules(_)
            | Self::RobotDisallowed(_)
            | Self::RobotRestricted
            | Self::RobotTrap
            | Self::RobotBanned
            | Self::RobotChallenge(_)
            | Self::NoType
            | Self::BadType(_) => "http_request_denied",
            Self::Loop | Self::TooManyRedirects => "proxy_loop_detected",
            Self::Address(_) | Self::OwnAddress(_) | Self::EgressAsTarget => {
                "destination_ip_prohibited"
            }
            Self::Dns(_) => "dns_error",
            Self::Connect(io::ErrorKind::ConnectionRefused, _) => "connection_refused",
            Self::Connect(
                io::ErrorKind::HostUnreachable | io::ErrorKind::NetworkUnreachable,
                _,
            ) => "destination_ip_unroutable",
            Self::Connect(..) | Self::Egress(_) => "destination_unavailable",
            Self::Certificate(_) => "tls_certificate_error",
            Self::Tls(_) => "tls_protocol_error",
            Self::Protocol(_) => "http_protocol_error",
            Self::Timeout | Self::TransferTimeout | Self::WriteTimeout => "http_response_timeout",
            Self::TooLarge(_) => "http_response_body_size",
        })
    }

    /// The cause as a client may see it: no address, no folder, and no text from a peer.
    pub(crate) fn public_cause(&self) -> String {
        match self {
            Self::Redirect { cause, .. } => format!("after a redirect: {}", cause.public_cause()),
            Self::Rules(denial) => denial.without_folder().to_string(),
            Self::Address(_) | Self::OwnAddress(_) | Self::EgressAsTarget => {
                "the address may not be dialled".into()
            }
            Self::Dns(_) => "DNS look-up failed".into(),
            Self::Connect(..) => "cannot connect".into(),
            Self::Egress(_) => "the egress proxy failed".into(),
            Self::Tls(TlsFailure::Other(_)) => "TLS failed".into(),
            Self::Protocol(_) => "the origin's answer is broken".into(),
            Self::BadType(_) => "the content type is not allowed".into(),
            // Which defence it was would tell a robot how to get past it.
            Self::RobotDisallowed(_)
            | Self::RobotRestricted
            | Self::RobotTrap
            | Self::RobotBanned
            | Self::RobotChallenge(_) => "robots are kept out".into(),
            Self::Method
            | Self::NoRoute
            | Self::Loop
            | Self::BadSignature
            | Self::BadUrl
            | Self::BadScheme
            | Self::BadHost
            | Self::BadPort(_)
            | Self::Credentials
            | Self::TooManyRedirects
            | Self::Certificate(_)
            | Self::Tls(TlsFailure::Unsupported(_))
            | Self::UrlTooLong
            | Self::Overloaded
            | Self::Evicted
            | Self::Cancelled
            | Self::OutOfDescriptors
            | Self::Timeout
            | Self::TransferTimeout
            | Self::WriteTimeout
            | Self::OriginStatus { .. }
            | Self::TooLarge(_)
            | Self::NoType => self.to_string(),
        }
    }
}

impl Reason {
    /// Whether it is the client's doing, and so says nothing of the image or its site.
    pub(crate) fn is_clients_fault(self) -> bool {
        matches!(
            self,
            Self::RobotDisallowed
                | Self::RobotRestricted
                | Self::RobotTrap
                | Self::RobotBanned
                | Self::RobotChallenge
                | Self::WriteTimeout
        )
    }
}

impl From<BadSignature> for Refusal {
    fn from(_: BadSignature) -> Self {
        Self::BadSignature
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_logged_refusal_is_read_back_without_its_hop() {
        let cause = Refusal::Dns("no such host".into());
        for to in ["https://a.test:8443/b:c", "a bad URL"] {
            let logged = Refusal::Redirect {
                to: to.into(),
                cause: cause.clone().into(),
            };
            assert_eq!(logged.reason().parse(), Ok(Reason::Dns));
            assert_eq!(Refusal::without_hop(&logged.to_string()), cause.to_string());
        }
        assert_eq!(Refusal::without_hop("a: b"), "a: b");
        // Logs outlive the camod that wrote them.
        assert_eq!(
            Refusal::without_hop("after a redirect to http://a.test/: b: c"),
            "b: c"
        );
    }
}
