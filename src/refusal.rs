//! Every way to say no, and its one mapping to a status and a text.

use std::net::IpAddr;

use http::StatusCode;

use crate::rules::Denial;
use crate::signature::BadSignature;

/// `Display` gives the precise cause, for the operator alone: it may name internal addresses.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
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
    #[error("after a redirect: {0}")]
    Redirect(Box<Refusal>),
    #[error("too many redirects")]
    TooManyRedirects,
    #[error("DNS look-up failed: {0}")]
    Dns(String),
    #[error("cannot connect: {0}")]
    Connect(String),
    #[error("the origin's certificate is not valid: {0}")]
    Certificate(String),
    #[error("TLS failed: {0}")]
    Tls(String),
    #[error("the origin's answer is broken: {0}")]
    Protocol(String),
    #[error("the origin was silent for too long")]
    Timeout,
    #[error("the origin answered {}", .0.as_u16())]
    OriginStatus(StatusCode),
    #[error("the body is larger than --max-size")]
    TooLarge,
    #[error("the origin gave no content type")]
    NoType,
    #[error("the content type is not allowed: {0}")]
    BadType(String),
}

impl Refusal {
    /// Deployments match on these texts, which are go-camo's.
    pub(crate) fn answer(&self) -> (StatusCode, &'static str) {
        const NOT_FOUND: StatusCode = StatusCode::NOT_FOUND;
        const BAD_REQUEST: StatusCode = StatusCode::BAD_REQUEST;
        const FETCH_ERROR: &str = "Error Fetching Resource\n";
        match self {
            Self::Method => (StatusCode::METHOD_NOT_ALLOWED, "Method Not Allowed\n"),
            Self::NoRoute => (NOT_FOUND, "404 Not Found\n"),
            Self::Loop => (NOT_FOUND, "Request loop failure\n"),
            Self::BadSignature => (StatusCode::FORBIDDEN, "Bad Signature\n"),
            Self::BadUrl => (BAD_REQUEST, "Bad url\n"),
            Self::BadScheme => (NOT_FOUND, "Bad url scheme\n"),
            Self::BadHost => (NOT_FOUND, "Bad url host\n"),
            Self::Credentials => (NOT_FOUND, "Userinfo URL rejected\n"),
            Self::Rules(_) => (NOT_FOUND, "Rejected due to filter-ruleset\n"),
            Self::Address(_)
            | Self::Redirect(_)
            | Self::TooManyRedirects
            | Self::Dns(_)
            | Self::Connect(_)
            | Self::Certificate(_)
            | Self::Tls(_)
            | Self::Protocol(_) => (NOT_FOUND, FETCH_ERROR),
            Self::Timeout => (StatusCode::GATEWAY_TIMEOUT, FETCH_ERROR),
            Self::OriginStatus(status) => match status.as_u16() {
                500 | 502 | 503 | 504 => (StatusCode::BAD_GATEWAY, FETCH_ERROR),
                300 => (NOT_FOUND, "Multiple choices not supported\n"),
                _ => (NOT_FOUND, "Not Found\n"),
            },
            Self::TooLarge => (NOT_FOUND, "Content length exceeded\n"),
            Self::NoType => (BAD_REQUEST, "Empty content-type returned\n"),
            Self::BadType(_) => (BAD_REQUEST, "Unsupported content-type returned\n"),
        }
    }
}

impl From<BadSignature> for Refusal {
    fn from(_: BadSignature) -> Self {
        Self::BadSignature
    }
}
