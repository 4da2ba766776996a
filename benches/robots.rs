//! What share of each list the User-Agent classifier takes for robots:
//! `cargo bench --features internals --bench robots -- FILE...`, with one agent on each line.
//!
//! The classifier was written against monperrus/crawler-user-agents 7c7f9f2, omrilotan/isbot 344052d,
//! and the clients of matomo-org/device-detector 3856a28, with two of its podcast downloaders. So
//! leave their agents out of a list of robots that is to test it. The lists disagree: isbot counts
//! feed and mail clients as robots, each has robots among its browsers, and Matomo's clients include
//! updaters.

use std::error::Error;
use std::io::{self, Write};
use std::{env, fs};

use camod::internals::Agents;

fn main() -> Result<(), Box<dyn Error>> {
    let agents = Agents::new()?;
    let mut out = io::stdout();
    for name in env::args().skip(1).filter(|word| word != "--bench") {
        let list = fs::read_to_string(&name)?;
        let robots = list
            .lines()
            .filter(|agent| agents.is_robot(agent.as_bytes()))
            .count();
        let all = list.lines().count();
        writeln!(
            out,
            "{name}: {robots} of {all} are robots, {:.1}%",
            100.0 * robots as f64 / all as f64
        )?;
    }
    Ok(())
}
