//! What the structure of a translated pattern says about running it.

use fancy_regex::{Expr, LookAround};

/// The largest count at which a repetition reads too little to matter.
const SHORT_REPETITION: usize = 16;

/// The facts about a pattern that decide how it may be run.
#[derive(Default)]
pub(super) struct PatternAnalysis {
    /// For each capturing group, whether it lies in a look-around, or in a repetition of
    /// something that can be empty. There Java and `fancy_regex` keep different attempts.
    pub(super) groups_unlike_java: Vec<bool>,
    /// Whether it holds a negative look-around.
    pub(super) negates: bool,
    backtracks: bool,
    scans_inside: bool,
    ends_in_a_scan: bool,
}

/// The kinds of group that enclose a part of a pattern.
#[derive(Clone, Copy, Default)]
struct Surroundings {
    is_unlike_java: bool,
    is_atomic: bool,
}

impl PatternAnalysis {
    pub(super) fn of(tree: &Expr) -> Self {
        let mut analysis = Self::default();
        analysis.visit(tree, Surroundings::default());
        analysis
    }

    /// Whether one step back may be followed by a pass over the whole text, which the
    /// engine does not count.
    pub(super) fn has_costly_steps(&self) -> bool {
        self.backtracks && (self.scans_inside || self.ends_in_a_scan)
    }

    fn visit(&mut self, expr: &Expr, mut surroundings: Surroundings) {
        match expr {
            Expr::Group(_) => self.groups_unlike_java.push(surroundings.is_unlike_java),
            Expr::Repeat { child, hi, .. } => {
                surroundings.is_unlike_java |= *hi > 1 && may_be_empty(child);
                self.ends_in_a_scan |= *hi > SHORT_REPETITION;
                self.scans_inside |= *hi > SHORT_REPETITION && surroundings.is_atomic;
            }
            Expr::LookAround(_, kind) => {
                self.negates |=
                    matches!(kind, LookAround::LookAheadNeg | LookAround::LookBehindNeg);
                surroundings = Surroundings {
                    is_unlike_java: true,
                    is_atomic: true,
                };
            }
            Expr::AtomicGroup(_) => surroundings.is_atomic = true,
            _ => {}
        }
        expr.children_iter()
            .for_each(|child| self.visit(child, surroundings));
        if matches!(
            expr,
            Expr::LookAround(..) | Expr::AtomicGroup(_) | Expr::Backref { .. }
        ) {
            (self.backtracks, self.ends_in_a_scan) = (true, false);
        }
    }
}

fn may_be_empty(expr: &Expr) -> bool {
    match expr {
        Expr::Any { .. } | Expr::Literal { .. } | Expr::Delegate { .. } => false,
        Expr::Repeat { lo: 0, .. } | Expr::LookAround(..) => true,
        Expr::Alt(branches) => branches.iter().any(may_be_empty),
        _ => expr.children_iter().all(may_be_empty),
    }
}
