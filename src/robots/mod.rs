//! The robot defence, an optional stage that keeps robots from what the operator would rather not
//! pay for. In doubt, it takes a client for a person.
//!
//! [`Robots`] holds the parts, and a [`RobotCheck`] takes one request through them.

mod address;
mod bans;
mod challenge;
mod check;
mod classifier;
mod clock;
mod defence;
mod file;
pub(crate) mod ledger;
mod published;
mod restrictions;
mod robots_txt;
mod rules;

pub(crate) use check::RobotCheck;
pub(crate) use classifier::{AgentClass, Classifier};
pub(crate) use defence::{Robots, Settings};
pub(crate) use ledger::{AgentRecord, Counts};
pub(crate) use restrictions::{Exceptions, Restriction};
pub(crate) use robots_txt::TRAP_FOLDER;
pub(crate) use rules::{RobotRules, RobotVerdict};
