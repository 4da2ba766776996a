//! The operator's text files: reading their lines, reporting their mistakes, and reloading them.

mod access;
mod decode;
mod diagnostics;
mod keywords;
mod lines;
mod reloadable;
mod source;

pub(crate) use access::{check_can_create, check_writable_folder};
pub(crate) use decode::ReadError;
pub(crate) use diagnostics::{Diagnostic, Diagnostics, FileDiagnostic};
pub(crate) use keywords::Keywords;
pub(crate) use lines::{Line, Lines};
pub(crate) use reloadable::{FileStamp, ReloadTrigger, Reloadable};
pub(crate) use source::Source;
