//! `camod check` for the files of the robot defence, and for User-Agents.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::cli::flags::{RobotFileFlags, RobotFlags};
use crate::cli::output::{CliResult, list_file};
use crate::cli::values::non_empty_path;
use crate::robots::{AgentClass, Classifier, Exceptions, RobotRules, RobotVerdict};
use crate::util::Printable;

/// The robot rules and exceptions that the command names, each with its path.
pub(super) struct RobotFiles {
    rules: Option<(PathBuf, RobotRules)>,
    exceptions: Option<(PathBuf, Exceptions)>,
}

impl RobotFiles {
    /// Reads the files. A flag after the subcommand overrules the proxy's own flags and variables.
    pub(super) fn read(
        own: &RobotFileFlags,
        RobotFlags { files, .. }: &RobotFlags,
    ) -> CliResult<Self> {
        let rules = non_empty_path(&own.robot_rules).or(non_empty_path(&files.robot_rules));
        let exceptions =
            non_empty_path(&own.robot_exception).or(non_empty_path(&files.robot_exception));
        Ok(Self {
            rules: rules
                .map(|path| RobotRules::read(&path).map(|read| (path, read)))
                .transpose()?,
            exceptions: exceptions
                .map(|path| Exceptions::read(&path).map(|read| (path, read)))
                .transpose()?,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rules.is_none() && self.exceptions.is_none()
    }

    pub(super) fn list_files(&self, out: &mut impl Write) -> CliResult {
        if let Some((path, rules)) = &self.rules {
            list_file(out, &path.to_string_lossy(), "robot rules", rules.count())?;
        }
        if let Some((path, exceptions)) = &self.exceptions {
            list_file(
                out,
                &path.to_string_lossy(),
                "robot exceptions",
                exceptions.count(),
            )?;
        }
        Ok(())
    }

    /// Prints the class and the verdict of each agent. True if none is disallowed.
    pub(super) fn judge(&self, agents: &[OsString], out: &mut impl Write) -> CliResult<bool> {
        let classifier = Classifier::new()?;
        let mut allows_all = true;
        for agent in agents {
            let class = classifier.classify(agent.as_bytes());
            let noun = if class == AgentClass::Robot {
                "robot"
            } else {
                "reader"
            };
            write!(out, "{}  # a {noun}", Printable(&agent.to_string_lossy()))?;
            if let Some((path, rules)) = &self.rules
                && let Some(RobotVerdict { line, allows }) =
                    rules.judge(agent.as_bytes(), class, None)
            {
                allows_all &= allows;
                let verb = if allows { "allowed" } else { "disallowed" };
                write!(
                    out,
                    ", {verb} by the rule at {}:{line}",
                    Printable(&path.to_string_lossy())
                )?;
            }
            writeln!(out)?;
        }
        Ok(allows_all)
    }
}
