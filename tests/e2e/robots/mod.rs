//! The robot defence. Loopback is a trusted proxy here, so that a header can stand for an address.

mod bans;
mod challenge;
mod ledger;
mod restrictions;
mod rules;

use crate::support::*;

const BROWSER: &str =
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:150.0) Gecko/20100101 Firefox/150.0";
const ROBOT: &str = "User-Agent: Mozilla/5.0 (compatible; GreedyBot/1.0)";
const FRIEND: &str = "User-Agent: FriendlyBot/2.1";
const HERE: &str = "X-Forwarded-For: 192.0.2.1";
const THERE: &str = "X-Forwarded-For: 198.51.100.1";

fn behind_a_proxy(flags: &[&str]) -> Camod {
    Camod::start(&[&["--trusted-proxy", "127.0.0.1", "--metrics"], flags].concat())
}

impl Camod {
    fn robots_txt(&self, headers: &[&str]) -> String {
        self.request("GET", "/robots.txt", headers).text()
    }

    fn trap_of(&self, headers: &[&str]) -> String {
        let text = self.robots_txt(headers);
        text.lines()
            .last()
            .unwrap()
            .strip_prefix("Disallow: ")
            .unwrap()
            .to_owned()
    }

    fn fall_into_the_trap(&self, headers: &[&str]) {
        self.request("GET", &self.trap_of(headers), headers)
            .assert_forbidden();
    }

    fn stop(mut self) {
        self.signal("TERM");
        assert_eq!(self.exit_code(), Some(0));
    }
}

impl Response {
    #[track_caller]
    fn assert_forbidden(&self) {
        self.assert_refused(403, "Forbidden");
    }
}

#[test]
fn all_of_it_is_off_by_default() {
    let origin = Origin::with_png();
    let camod = behind_a_proxy(&["--robot-restrict=", "--robot-db="]);
    camod.get_with(&origin.url("/"), &[ROBOT]).assert_png();
    camod
        .request("GET", "/robots.txt", &[ROBOT])
        .assert_refused(404, "404 Not Found");
}
