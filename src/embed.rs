//! The public API beyond signing: the proxy as a hyper service, and its rules for a program that judges
//! URLs before it signs them. It wraps the modules below, so that they stay free to change.

use std::convert::Infallible;
use std::fmt;
use std::net::IpAddr;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use clap::parser::ValueSource;
use clap::{ArgAction, CommandFactory, FromArgMatches};
use http::{Request, Response};
use http_body::Frame;
use hyper::service::Service;

use crate::config::flags::Flags;
use crate::config::values::accept_boolean_value;
use crate::files::Reloadable;
use crate::headers::X_FORWARDED_FOR;
use crate::memory::{Charge, GrowingRules};
use crate::proxy::{Proxy, Resources, TimedBody};
use crate::rules::{Loader, RuleFile, Ruleset};
use crate::signature::{Key, Keyring};
use crate::target::Target;
use crate::util::BoxError;
use crate::{admission, config};

/// The flags that an embedded proxy takes. Any other would do nothing, so it is refused. Once
/// listed, a flag is API.
const USABLE_FLAGS: &str = "\
    access-log allow-content-audio allow-content-video allow-credential-urls allow-network \
    cache-max-object cache-min-ttl cache-size cache-stale default-max-age deny-network \
    explain-errors expose-server-version fallback-image header max-redirects max-requests max-size \
    max-size-redirect memory metrics nat64-prefix no-bk no-debug-vars no-sniff path-prefix \
    robot-ban robot-challenge robot-challenge-delay robot-db robot-exception robot-restrict \
    robot-rules server-name sites timeout transfer-timeout trusted-proxy user-agent xfwd4";

/// The proxy without its listeners. It needs a tokio runtime with I/O and time enabled.
///
/// It verifies, judges, guards and validates as the binary does. Limits on slow clients, and on their
/// connections, are left to the server around it. Clones share one proxy.
#[derive(Clone)]
pub struct ProxyService {
    proxy: Arc<Proxy>,
    /// What the rules take of `--memory`. They were loaded before there was a budget.
    _rules_charge: Arc<Charge>,
    client: Option<IpAddr>,
}

/// A response's body. One that is not whole ends in an error, which must abort the response.
pub struct ProxyBody(TimedBody);

impl ProxyService {
    /// A URL signed with any of `keys` is served. It blocks while it reads files.
    ///
    /// `flags` are the binary's, such as `["--max-size", "5120"]`, with the same defaults. One about
    /// keys, rulesets, listeners, clients' connections, logging, reloading or stopping is an error.
    ///
    /// No `CAMOD_` or `GOCAMO_` variable is read. `HTTP_PROXY`, `SSL_CERT_FILE` and their kin are.
    pub fn new(
        keys: impl IntoIterator<Item = Key>,
        rules: Rules,
        flags: &[&str],
    ) -> Result<Self, Error> {
        Self::build(keys.into_iter().collect(), rules, flags).map_err(Error::of)
    }

    fn build(keys: Vec<Key>, rules: Rules, words: &[&str]) -> Result<Self, BoxError> {
        let flags = parse_flags(words)?;
        let settings = config::proxy(&flags)?;
        let memory = config::memory(&flags)?;
        let keys = Keyring::fixed(keys).ok_or("a service needs at least one key")?;
        let rules_charge = GrowingRules::new(&memory).finish(rules.ruleset.size())?;
        let resources = Resources::without_server(keys, Reloadable::fixed(rules.ruleset), memory)?;
        Ok(Self {
            proxy: Arc::new(Proxy::new(settings, resources)?),
            _rules_charge: Arc::new(rules_charge),
            client: None,
        })
    }

    /// A clone that knows its peer's address, which `--xfwd4` and the defence against robots need.
    #[must_use]
    pub fn for_client(&self, address: IpAddr) -> Self {
        Self {
            client: Some(address),
            ..self.clone()
        }
    }
}

fn parse_flags(words: &[&str]) -> Result<Flags, BoxError> {
    let mut command = Flags::command()
        .no_binary_name(true)
        .disable_help_subcommand(true)
        .mut_arg("help", |help| help.action(ArgAction::SetTrue))
        .mut_args(accept_boolean_value);
    let matches = command.try_get_matches_from_mut(words).map_err(|error| {
        let text = error.to_string();
        let first_line = text.lines().next().unwrap_or_default();
        first_line.trim_start_matches("error: ").to_owned()
    })?;
    for flag in command.get_arguments() {
        let name = flag.get_long().unwrap_or_default();
        let is_given =
            matches.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine);
        if is_given && !USABLE_FLAGS.split_whitespace().any(|usable| usable == name) {
            return Err(format!("--{name} is for the camod binary, not for a service").into());
        }
    }
    if let Some(name) = matches.subcommand_name() {
        return Err(format!("{name} is for the camod binary, not for a service").into());
    }
    Ok(Flags::from_arg_matches(&matches)?)
}

/// A request's body is dropped unread.
impl<B> Service<Request<B>> for ProxyService {
    type Response = Response<ProxyBody>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Infallible>> + Send>>;

    fn call(&self, request: Request<B>) -> Self::Future {
        let proxy = Arc::clone(&self.proxy);
        let client = self.client;
        let (mut request, _) = request.into_parts();
        if client.is_none() {
            // With no address, the proxy would take the client for a local one on a Unix socket,
            // and might trust this header.
            request.headers.remove(X_FORWARDED_FOR);
        }
        Box::pin(async move {
            let deadline = proxy.deadline();
            let response = proxy.handle(&request, client, deadline).await;
            Ok(response.map(|body| ProxyBody(TimedBody::new(body, deadline))))
        })
    }
}

impl http_body::Body for ProxyBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let chunk = self.0.poll_chunk(cx).map(Result::transpose);
        chunk.map_ok(Frame::data).map_err(Error::of)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_finished()
    }
}

impl fmt::Debug for ProxyService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ProxyService(..)")
    }
}

impl fmt::Debug for ProxyBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ProxyBody(..)")
    }
}

/// Why something failed or was refused. The text is for an operator, not for clients, and may change.
pub struct Error(String);

impl Error {
    fn of(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The same text as `Display`, since `Debug` is what `main` prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}

/// Allow and deny rules, from files of any format that `--filter-ruleset` takes.
///
/// The default has no rules, and accepts any http or https URL. Clones share one copy.
#[derive(Clone, Default)]
pub struct Rules {
    ruleset: Arc<Ruleset>,
    warnings: Arc<[String]>,
}

impl Rules {
    /// Blocks while it reads. The error names every bad line.
    pub fn load(files: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self, Error> {
        let files: Vec<_> = files
            .into_iter()
            .map(|name| RuleFile::named(name.as_ref()))
            .collect();
        let (ruleset, warnings) = Loader::default().load(&files).map_err(Error::of)?;
        Ok(Self {
            ruleset: ruleset.into(),
            warnings: warnings.lines().collect(),
        })
    }

    /// What was loaded, but may not do what its author meant.
    pub fn warnings(&self) -> impl Iterator<Item = &str> {
        self.warnings.iter().map(String::as_str)
    }

    /// The URL that the proxy would fetch, normalised and rewritten, or why it would not.
    ///
    /// Addresses, credentials and redirects are judged only by the proxy itself.
    pub fn judge(&self, url: impl AsRef<[u8]>) -> Result<String, Error> {
        let target = Target::parse(url.as_ref()).map_err(Error::of)?;
        let target = admission::apply_rules(&self.ruleset, target).map_err(Error::of)?;
        Ok(target.url().to_string())
    }
}

impl fmt::Debug for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Rules({})", self.ruleset.rule_count())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usable_flag_exists() {
        let command = Flags::command();
        for name in USABLE_FLAGS.split_whitespace() {
            let mut flags = command.get_arguments();
            assert!(flags.any(|flag| flag.get_long() == Some(name)), "{name}");
        }
    }
}
