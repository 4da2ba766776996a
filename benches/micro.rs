//! What each check costs for one request: `cargo bench --features internals --bench micro [NAME]`.

// A benchmark fails by panicking.
#![allow(clippy::unwrap_used)]

const URL: &str = "https://images.example.com/albums/2020/photo.png?size=large";

fn main() {
    divan::main();
}

mod signature {
    use camod::{Key, Shape};
    use divan::{Bencher, black_box};

    use super::URL;

    const SHAPES: [Shape; 4] = [Shape::Hex, Shape::Base64, Shape::Query, Shape::HexSha256];

    #[divan::bench(args = SHAPES)]
    fn sign(bencher: Bencher, shape: Shape) {
        let key = Key::new("benchmark").unwrap();
        bencher.bench(|| key.sign(black_box(URL), shape));
    }

    #[divan::bench(args = SHAPES)]
    fn verify(bencher: Bencher, shape: Shape) {
        let key = Key::new("benchmark").unwrap();
        let path = key.sign(URL, shape);
        bencher.bench(|| key.verify(black_box(&path)).unwrap());
    }
}

/// One URL again and again. The benchmark `rules` shows what cache misses add in a large set.
mod rules {
    use camod::internals::Rules;
    use divan::{Bencher, black_box};
    use url::Url;

    use super::URL;

    #[divan::bench(args = ["example", "blocklist", "nutch", "capek"])]
    fn judge(bencher: Bencher, name: &str) {
        let path = format!("{}/rulesets/{name}.txt", env!("CARGO_MANIFEST_DIR"));
        let rules = Rules::load(path.as_ref()).unwrap();
        let url = Url::parse(URL).unwrap();
        bencher.bench(|| rules.accept(black_box(&url)));
    }
}

mod guard {
    use std::net::IpAddr;

    use camod::internals::guard_permits;
    use divan::{Bencher, black_box};

    /// Public, private, public, and a private one inside NAT64. Nothing is dialled.
    #[divan::bench(args = ["8.8.8.8", "10.0.0.1", "2a00::1", "64:ff9b::a00:1"])]
    fn permits(bencher: Bencher, address: &str) {
        let address: IpAddr = address.parse().unwrap();
        bencher.bench(|| guard_permits(black_box(address)));
    }
}

mod robots {
    use camod::internals::Agents;
    use divan::{Bencher, black_box};

    const BROWSER: &[u8] = b"Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 \
                             (KHTML, like Gecko) Chrome/150.0.0.0 Safari/537.36";

    #[divan::bench]
    fn classify_a_browser(bencher: Bencher) {
        let agents = Agents::new().unwrap();
        assert!(!agents.is_robot(BROWSER));
        bencher.bench(|| agents.is_robot(black_box(BROWSER)));
    }
}
