//! The operator's text files: reading their lines, reporting their mistakes, and reloading them.

mod decode;
mod diagnostics;
mod keywords;
mod lines;
mod reloadable;
mod rereadable;

pub(crate) use decode::ReadError;
pub(crate) use diagnostics::{Diagnostic, Diagnostics, FileDiagnostic};
pub(crate) use keywords::Keywords;
pub(crate) use lines::{Line, Lines};
pub(crate) use reloadable::{FileStamp, ReloadTrigger, Reloadable};
pub(crate) use rereadable::Rereadable;
