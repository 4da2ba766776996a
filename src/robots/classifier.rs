//! Who is behind a User-Agent, told by its words rather than by a list of names.
//!
//! The first of these tests that holds decides. A robot says what it is or where to read about it;
//! a person's browser or app names the device that it runs on; and what does neither is a script.
//!
//! The crates isbot and iscrawl would not do: on public lists, one misses an eighth of the robots,
//! and the other refuses a fifth of the people.

use regex::bytes::{RegexSet, RegexSetBuilder};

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
        ] = std::array::from_fn(|test| found.matched(test));
        // An empty agent counts as a person's, since privacy tools remove the header.
        if agent.is_empty() || app && !robot {
            AgentClass::App
        } else if robot
            || robot_sign
            || compatible && !compatible_browser
            || !device && (job_word || !desktop)
        {
            AgentClass::Robot
        } else if agent.starts_with(b"Mozilla/") && !is_an_android_app(agent) {
            AgentClass::Browser
        } else {
            AgentClass::App
        }
    }
}

/// Whether the agent is an Android web view's. An app lends that name to image loaders that run no
/// script.
fn is_an_android_app(agent: &[u8]) -> bool {
    memchr::memmem::find(agent, b"; wv)").is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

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
