//! What the ledger makes of events, and how it stays bounded.

use super::file::{DAY, MAX_VISITS};
use super::report::Conduct;
use super::*;

const TOLD_TO_STAY_OUT: RobotEvent = RobotEvent::ReadRobotsTxt { stay_out: true };
const WELCOMED: RobotEvent = RobotEvent::ReadRobotsTxt { stay_out: false };

/// A ledger in a temporary folder.
struct TestLedger {
    writer: LedgerWriter,
    _folder: tempfile::TempDir,
}

impl TestLedger {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("ledger");
        Self {
            writer: LedgerWriter::new(path, None),
            _folder: folder,
        }
    }

    /// Writes events, each as an agent, the last number of its address, the event, and how many
    /// days ago.
    fn write<'a>(&mut self, events: impl IntoIterator<Item = (&'a str, u8, RobotEvent, i64)>) {
        let mut batch = Batch::default();
        for (agent, address, event, days_ago) in events {
            let address = Some([192, 0, 2, address].into());
            let may_be_a_person = agent == "Browser" && event == RobotEvent::Trespassed;
            assert!(batch.add(
                Observation::new(agent.as_bytes(), address, event, may_be_a_person),
                now() - days_ago * DAY
            ));
        }
        self.writer.write(&batch).unwrap();
    }

    fn conducts(&self) -> Vec<(String, Conduct)> {
        let agents = read(&self.writer.path).unwrap();
        agents
            .iter()
            .map(|agent| (agent.name.clone(), agent.conduct))
            .collect()
    }
}

#[test]
fn conduct_follows_the_order_of_events_in_one_batch_or_many() {
    use Conduct::{CameBackUnderAnotherName, IgnoresRobotsTxt, NeverReadRobotsTxt, ObeysRobotsTxt};
    use RobotEvent::{Refused, Requested, Trespassed};
    let renamed = [
        ("A", CameBackUnderAnotherName),
        ("B", CameBackUnderAnotherName),
    ];
    let unrelated = [("B", NeverReadRobotsTxt), ("A", ObeysRobotsTxt)];
    for (events, wanted) in [
        (
            &[("A", 1, Trespassed, 0)][..],
            &[("A", NeverReadRobotsTxt)][..],
        ),
        (
            &[("A", 1, Trespassed, 0), ("A", 1, TOLD_TO_STAY_OUT, 0)],
            &[("A", ObeysRobotsTxt)],
        ),
        (
            &[
                ("A", 1, Trespassed, 0),
                ("A", 2, TOLD_TO_STAY_OUT, 0),
                ("A", 1, Trespassed, 0),
            ],
            &[("A", IgnoresRobotsTxt)],
        ),
        (
            &[
                ("A", 1, WELCOMED, 0),
                ("A", 1, Refused, 0),
                ("A", 1, Trespassed, 0),
            ],
            &[("A", ObeysRobotsTxt)],
        ),
        (
            &[("A", 1, WELCOMED, 0), ("A", 1, RobotEvent::FellIntoTrap, 0)],
            &[("A", Conduct::FellIntoTrap)],
        ),
        (
            &[
                ("A", 1, TOLD_TO_STAY_OUT, 0),
                ("A", 2, WELCOMED, 0),
                ("A", 1, Trespassed, 0),
            ],
            &[("A", IgnoresRobotsTxt)],
        ),
        (
            &[
                ("A", 1, TOLD_TO_STAY_OUT, 0),
                ("A", 1, WELCOMED, 0),
                ("A", 1, Trespassed, 0),
            ],
            &[("A", ObeysRobotsTxt)],
        ),
        (&[("A", 1, Refused, 0), ("B", 1, Requested, 0)], &renamed),
        (
            &[("A", 1, TOLD_TO_STAY_OUT, 0), ("B", 1, WELCOMED, 0)],
            &renamed,
        ),
        (
            &[("A", 1, TOLD_TO_STAY_OUT, 0), ("B", 2, Requested, 0)],
            &unrelated,
        ),
        (
            &[("A", 1, TOLD_TO_STAY_OUT, 2), ("B", 1, Requested, 0)],
            &unrelated,
        ),
        (&[("A", 1, WELCOMED, 0), ("B", 1, Requested, 0)], &unrelated),
        (
            &[("A", 1, TOLD_TO_STAY_OUT, 0), ("Browser", 1, Trespassed, 0)],
            &[("A", ObeysRobotsTxt)],
        ),
        (
            &[
                ("Browser", 1, TOLD_TO_STAY_OUT, 0),
                ("Browser", 1, Trespassed, 0),
            ],
            &[("Browser", IgnoresRobotsTxt)],
        ),
    ] {
        let wanted: Vec<_> = wanted
            .iter()
            .map(|&(name, conduct)| (name.to_owned(), conduct))
            .collect();
        for batch_size in [1, events.len()] {
            let mut ledger = TestLedger::new();
            for batch in events.chunks(batch_size) {
                ledger.write(batch.iter().copied());
            }
            assert_eq!(ledger.conducts(), wanted, "{events:?}");
        }
    }
}

#[test]
fn rows_expire() {
    let mut ledger = TestLedger::new();
    ledger.write([
        ("Old", 1, RobotEvent::Requested, 31),
        ("Recent", 2, RobotEvent::Requested, 29),
    ]);
    assert_eq!(
        ledger.conducts(),
        [("Recent".into(), Conduct::NeverReadRobotsTxt)]
    );
    assert_eq!(agent_rows(&ledger), 1);
}

#[test]
fn names_that_never_repeat_neither_grow_the_file_nor_push_out_a_regular() {
    let mut ledger = TestLedger::new();
    ledger.write([("Regular", 1, RobotEvent::Requested, 9); 2]);
    for round in 0..4 {
        let names: Vec<_> = (0..MAX_ENTRIES)
            .map(|number| format!("{round}/{number}"))
            .collect();
        ledger.write(
            names
                .iter()
                .map(|name| (name.as_str(), 2, RobotEvent::Requested, 0)),
        );
        assert!(agent_rows(&ledger) <= MAX_VISITS);
    }
    assert_eq!(ledger.conducts()[0].0, "Regular");
}

#[test]
fn a_full_batch_still_counts_repeats() {
    let mut batch = Batch::default();
    let mut add = |number: usize| {
        let name = format!("{number} {}", "é".repeat(1000));
        batch.add(
            Observation::new(name.as_bytes(), None, RobotEvent::Requested, false),
            0,
        )
    };
    assert!((0..MAX_ENTRIES).all(&mut add));
    assert_eq!((add(MAX_ENTRIES), add(0)), (false, true));
    assert_eq!(batch.request_count(), MAX_ENTRIES as u64 + 1);
    assert!(
        batch
            .entries
            .iter()
            .all(|entry| entry.observation.agent.len() <= 512)
    );
}

fn agent_rows(ledger: &TestLedger) -> u32 {
    let ledger = ledger.writer.connection.as_ref().unwrap();
    ledger
        .query_row("SELECT count(*) FROM agents", [], |row| row.get(0))
        .unwrap()
}
