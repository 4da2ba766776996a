//! Who a client is: its address behind load balancers, and its kind by its User-Agent.
//!
//! An agent is told by its words rather than by a list of names. A robot says what it is or where to
//! read about it; a person's browser or app names the device that it runs on; and what does neither is
//! a script. The crates isbot and iscrawl would not do: on public lists, one misses an eighth of the
//! robots, and the other refuses a fifth of the people.

use std::array;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use http::{HeaderMap, HeaderName, header};
use memchr::memmem;
use regex::bytes::{RegexSet, RegexSetBuilder};
use tracing::warn;

use super::{from_now, now};
use crate::headers::{X_FORWARDED_FOR, list};
use crate::net::Network;

/// The shortest time between two warnings of an unlisted load balancer. Anybody can send the
/// headers that cause one.
const WARNING_INTERVAL: Duration = Duration::from_mins(10);
/// The headers that show that a request came through a load balancer.
static FORWARDING_HEADERS: [HeaderName; 9] = [
    X_FORWARDED_FOR,
    header::FORWARDED,
    header::VIA,
    HeaderName::from_static("cdn-loop"),
    HeaderName::from_static("cf-connecting-ip"),
    HeaderName::from_static("true-client-ip"),
    HeaderName::from_static("x-forwarded-host"),
    HeaderName::from_static("x-forwarded-proto"),
    HeaderName::from_static("x-real-ip"),
];

/// The load balancers whose `X-Forwarded-For` is believed.
pub(super) struct TrustedProxies {
    networks: Vec<Network>,
    next_warning: AtomicI64,
}

/// Where a request comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Client {
    pub(super) address: Option<IpAddr>,
    pub(super) role: Role,
}

/// For whom an address asks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    Itself,
    /// A peer that forwards for others, and is not listed.
    UnlistedProxy,
    /// Behind a listed proxy, an address that has named an earlier hop. It may be a CDN, or lie.
    MayForward,
}

impl TrustedProxies {
    pub(super) fn new(networks: Vec<Network>) -> Self {
        Self {
            networks,
            next_warning: 0.into(),
        }
    }

    pub(super) fn include(&self, address: IpAddr) -> bool {
        self.networks
            .iter()
            .any(|network| network.contains(address))
    }

    /// The client: the last hop that is no trusted proxy. Earlier hops may be forged.
    pub(super) fn client(&self, headers: &HeaderMap, peer: Option<IpAddr>) -> Client {
        let mut client = Client {
            address: peer.map(|peer| peer.to_canonical()),
            role: Role::Itself,
        };
        if !self.include(on_the_network(peer)) {
            let has_header = |name| headers.contains_key(name);
            if FORWARDING_HEADERS.iter().any(has_header) {
                client.role = Role::UnlistedProxy;
            }
            return client;
        }
        let mut hops = list::members(headers, &X_FORWARDED_FOR).rev();
        while let Some(hop) = hops.next().and_then(parse_hop) {
            client.address = Some(hop);
            if !self.include(hop) {
                break;
            }
        }
        if hops.next().is_some() {
            client.role = Role::MayForward;
        }
        client
    }

    pub(super) fn warn_of_unlisted(&self, peer: Option<IpAddr>) {
        if self.next_warning.load(Relaxed) <= now() {
            self.next_warning.store(from_now(WARNING_INTERVAL), Relaxed);
            warn!(
                "{} looks like a load balancer, but is not in --trusted-proxy: --robot-ban bans nobody behind it",
                on_the_network(peer)
            );
        }
    }
}

/// The peer's address, with loopback standing for a Unix socket.
fn on_the_network(peer: Option<IpAddr>) -> IpAddr {
    peer.map_or(Ipv4Addr::LOCALHOST.into(), |peer| peer.to_canonical())
}

/// Parses a member of `X-Forwarded-For`, to which some load balancers add the port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?;
    let address: IpAddr = match hop.trim_matches(['[', ']']).parse() {
        Ok(address) => address,
        Err(_) => hop.parse::<SocketAddr>().ok()?.ip(),
    };
    Some(address.to_canonical())
}

/// The words by which robots name themselves. Cubot is a make of phone.
const ROBOTS: &str = r"(^|[^u]|[^c]u)bots?([^a-z]|$) | (^|[^a-z])(ro)?bot[^ht] | crawl | spider";

/// The names of mail and feed apps, players, and proxies that fetch for a person. Many give their
/// home page as a robot would, and none runs our scripts. Apple Mail says `Mozilla/5.0`.
const APPS: &str = r"
    outlook | ms-?office | microsoft\ office | libreoffice | thunderbird | postbox | airmail | geary
    | em\ ?client | the\ bat! | evolution/ | lotus-notes | windowsmail | mailbird | mailspring | claws
    | sylpheed | image.?proxy | mailproxy | fastmailua | protonmail | shortwave\ image | ^mozilla/5\.0$
    | netnewswire | liferea | akregator | newsboat | newsbeuter | reeder | readkit | rssowl | elfeed
    | rss\ ?(guard|bandit) | rss\ reader | feeddemon | quiterss | vienna/ | newsflash | newsblur\ ip
    | \b(lib)?(vlc|mpv\b) | \bkodi | xbmc | quicktime | itunes/ | winamp | foobar2000 | applecoremedia
    | player(lib)?\b | mediamonkey | miro/ | stagefright | gstreamer | banshee | clementine | rhythmbox
    | amarok | sonos | audacious | ^spotify/ | antennapod | pocket\ casts$ | podkicker | ^podcasts/
    | podcast\ app | podcatcher | ^lynx | ^e?links[\ /][(0-9] | ^w3m | ^dillo | ^netsurf
    | ^okhttp | ^dart/ | ^ktor | ^mozacfetch
";

/// What no browser says, such as a home page or a contact address.
const ROBOT_SIGNS: &str = r"
    https?:/ | www\. | [a-z0-9](@|[(\[]at[)\]])[a-z][a-z0-9-]+\.[a-z]{2} | scrap[eiy] | slurp
    | headless | phantomjs | puppeteer | playwright | selenium | lighthouse | \bptst/ | synthetic
    | (^|[^0])preview | pingdom | observatory | archiv | externalhit | -(agent|user)\b | -google\b
    | \bgoogle(-|other|weblight|\ (favicon|page)) | ^whatsapp(/\S*(\ [a-z])?)?$
";

/// Internet Explorer's `compatible;`, which robots borrow and put their own name after.
const COMPATIBLE: &str = r"compatible\ ?;";
/// The browsers that rightly say `compatible;`.
const COMPATIBLE_BROWSERS: &str = r"
    compatible\ ?;\s* ( msp?ie | konqueror | u; | icab | \w*positive | amiga | [\w\ ]*browse
                       | windows | linux | risc\ os )
";

/// The names of phones, televisions and the like, whose apps and models may be called anything.
const DEVICES: &str = r"
    android | dalvik | iphone | ipad | ipod | \bios\b | cfnetwork | darwin/ | macos/ | watchos
    | tvos | windows\ phone | blackberry | symbian | midp | nokia | docomo | kaios | harmony
    | tizen | web[o0]s | smart-?\ ?tv | [a-z]tv/ | roku | playstation | nintendo | xbox | amiga
    | \bfban/ | electron/ | webview | [^.]app/ | \bwap | \bmmp/ | \bup[./] | netfront | kindle
    | fire\ os | ;\ wv\)
";

/// Words for a job, which a desktop browser has no reason to say.
const JOB_WORDS: &str = r"
    check | monitor | scan | fetch | index | valid | verif | audit | inspect | analy | survey
    | probe | search | \bseo | uptime | \bping | link | feed | rss | sitemap | screenshot | thumb
    | capture | render | extract | pars(e|ing) | harvest | collect | \bdownload | httrack | copier
    | optimi[sz] | test | metri[cx] | insight | security | status | classif | finder | sucker
    | cloudflare | agent | http | python | perl | java[/)] | curl | wget
    | [a-z0-9]\.(com|net|org|io|ai|co|info|de|fr|ru|nl|eu|uk)\b
";

/// The names of desktop systems and browser engines.
const DESKTOPS: &str = r"
    gecko | webkit | khtml | trident | msie | presto | firefox | opera | browser | mosaic
    | windows | \bwin[0-9] | macintosh | mac\ ?os | \bosx | x11 | beos | haiku | os/2
    | ^mozilla/[0-9.]+\ \(
";

/// What kind of client a User-Agent belongs to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum AgentClass {
    /// A person's browser, which can be expected to run a script.
    Browser,
    /// Any other program that fetches for a person.
    App,
    Robot,
}

/// The compiled patterns that give a User-Agent its [`AgentClass`].
pub(crate) struct Classifier(RegexSet);

impl Classifier {
    pub(crate) fn new() -> Result<Self, regex::Error> {
        let tests = [
            ROBOTS,
            APPS,
            ROBOT_SIGNS,
            COMPATIBLE,
            COMPATIBLE_BROWSERS,
            DEVICES,
            JOB_WORDS,
            DESKTOPS,
        ];
        RegexSetBuilder::new(tests)
            .unicode(false)
            .case_insensitive(true)
            .ignore_whitespace(true)
            .build()
            .map(Self)
    }

    pub(crate) fn classify(&self, agent: &[u8]) -> AgentClass {
        let found = self.0.matches(agent);
        let [
            robot,
            app,
            robot_sign,
            compatible,
            compatible_browser,
            device,
            job_word,
            desktop,
        ] = array::from_fn(|test| found.matched(test));
        // An empty agent counts as a person's, since privacy tools remove the header.
        if agent.is_empty() || (app && !robot) {
            return AgentClass::App;
        }
        let says_so = robot || robot_sign || (compatible && !compatible_browser);
        let is_script = !device && (job_word || !desktop);
        if says_so || is_script {
            return AgentClass::Robot;
        }
        // An Android app lends the name of its web view to image loaders that run no script.
        if agent.starts_with(b"Mozilla/") && memmem::find(agent, b"; wv)").is_none() {
            AgentClass::Browser
        } else {
            AgentClass::App
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_is_the_last_hop_that_is_not_trusted() {
        let proxies = TrustedProxies::new(vec![
            "10.0.0.0/8".parse().unwrap(),
            "127.0.0.1".parse().unwrap(),
        ]);
        for (peer, lines, client) in [
            ("192.0.2.9", &["192.0.2.1"][..], "192.0.2.9"),
            ("::ffff:10.0.0.1", &["192.0.2.1"], "192.0.2.1"),
            (
                "10.0.0.1",
                &["192.0.2.66, 192.0.2.1, 10.0.0.2"],
                "192.0.2.1",
            ),
            ("10.0.0.1", &["192.0.2.66", "192.0.2.1:4711,"], "192.0.2.1"),
            ("10.0.0.1", &["é, [2001:db8::1]:80"], "2001:db8::1"),
            ("10.0.0.1", &["[::ffff:192.0.2.1]"], "192.0.2.1"),
            ("10.0.0.1", &["192.0.2.66, unknown"], "10.0.0.1"),
            ("10.0.0.1", &[], "10.0.0.1"),
            ("a Unix socket", &["192.0.2.1"], "192.0.2.1"),
            ("a Unix socket", &[], "none"),
        ] {
            let headers = lines
                .iter()
                .map(|line| (X_FORWARDED_FOR, line.as_bytes().try_into().unwrap()))
                .collect();
            assert_eq!(
                proxies.client(&headers, peer.parse().ok()).address,
                client.parse().ok(),
                "{lines:?}"
            );
        }
    }

    const WEBKIT: &str = "AppleWebKit/537.36 (KHTML, like Gecko)";

    #[track_caller]
    fn assert_all(class: AgentClass, agents: &[&str]) {
        let classifier = Classifier::new().unwrap();
        for agent in agents {
            let agent = agent.replace('…', WEBKIT);
            assert_eq!(classifier.classify(agent.as_bytes()), class, "{agent}");
        }
    }

    #[test]
    fn browsers_and_web_views_are_no_robots() {
        assert_all(
            AgentClass::Browser,
            &[
                "Mozilla/5.0 (X11; Linux x86_64; rv:150.0) Gecko/20100101 Firefox/150.0",
                "Mozilla/5.0 (Windows NT 10.0; Win64; x64) … Chrome/150.0.0.0 Safari/537.36 NewBrand/1.0",
                "Mozilla/5.0 (Linux; Android 14; CUBOT Z9) … Chrome/150.0.0.0 Mobile Safari/537.36",
                "Mozilla/5.0 (iPhone; CPU iPhone OS 19_0 like Mac OS X) … Mobile/15E148 FlatSearch/3 flats.example.com",
                "Mozilla/5.0 (Macintosh) … LinkNotes/2.0 Chrome/150.0.0.0 Electron/44.0.0 Safari/537.36",
                "Mozilla/4.0 (compatible; MSIE 8.0; Windows NT 6.1; .NET CLR 3.5)",
            ],
        );
    }

    #[test]
    fn apps_and_mail_and_feed_clients_are_no_robots_and_run_no_script() {
        assert_all(
            AgentClass::App,
            &[
                "",
                "Forum/12 CFNetwork/3900.1 Darwin/26.0.0",
                "Dalvik/2.1.0 (Linux; U; Android 16; Phone Build/A1)",
                "okhttp/5.9.0",
                "Mozilla/5.0",
                "Mozilla/5.0 (Linux; Android 16; Phone; wv) … Chrome/150.0.0.0 Mobile Safari/537.36",
                "libmpv",
                "Leaf RSS Reader - https://leaf.example/",
                "Dart/3.12 (dart:io)",
                "Mozilla/5.0 (X11; Linux x86_64; rv:150.0) Gecko/20100101 Thunderbird/150.0",
                "Mozilla/4.0 (compatible; ms-office; MSOffice 17)",
                "Mozilla/5.0 (Windows NT 10.0) Gecko Firefox/99.0 (via GoogleImageProxy)",
                "Liferea/2.1 (Linux; https://feeds.example/)",
            ],
        );
    }

    #[test]
    fn crawlers_previewers_and_scripts_are_robots() {
        assert_all(
            AgentClass::Robot,
            &[
                "Mozilla/5.0 (compatible; Newcomer/1.0)",
                "Mozilla/5.0 (Linux; Android 14) … Chrome/150.0.0.0 Mobile Safari/537.36 ExampleBot/1",
                "Mozilla/5.0 (Windows NT 10.0) … Chrome/150.0.0.0 Safari/537.36 (+https://a.example/about)",
                "Mozilla/5.0 (Windows NT 10.0) … Chrome/150.0.0.0 Safari/537.36 PriceChecker/2",
                "Mozilla/5.0 (X11; Linux x86_64) … HeadlessChrome/150.0.0.0 Safari/537.36",
                "OutlookBot/1.0",
                "Wget/1.99",
                "python-requests/9.0",
                "Unheard-of/0.1",
            ],
        );
    }
}
