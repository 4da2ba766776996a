//! The operator's text files: reading their lines, reporting their mistakes, and reloading them.

mod diagnostics;
mod reloadable;
mod text;

use std::path::Path;
use std::{fs, io};

use rustix::fs::{Access, access};

pub(crate) use diagnostics::{Diagnostic, Diagnostics, FileDiagnostic, Keywords};
pub(crate) use reloadable::{FileStamp, ReloadTrigger, Reloadable};
pub(crate) use text::{Line, Lines, ReadError, Source};

pub(crate) fn check_writable_folder(folder: &Path) -> io::Result<()> {
    // The dot makes a file in the folder's place an error.
    access(folder.join("."), Access::WRITE_OK | Access::EXEC_OK)?;
    Ok(())
}

/// Checks that a file could be made, without making one.
pub(crate) fn check_can_create(file: &Path) -> io::Result<()> {
    let mut file = std::path::absolute(file)?;
    if let Ok(target) = fs::read_link(&file) {
        file.set_file_name(target);
    }
    if file.as_os_str().as_encoded_bytes().ends_with(b"/") {
        return Err(io::ErrorKind::IsADirectory.into());
    }
    check_writable_folder(file.parent().unwrap_or(&file))
}
