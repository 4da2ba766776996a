//! Whether a file could be made, asked without making one.

use std::io;
use std::path::Path;

use rustix::fs::{Access, access};

pub(crate) fn check_writable_folder(folder: &Path) -> io::Result<()> {
    // The dot makes a file in the folder's place an error.
    Ok(access(
        folder.join("."),
        Access::WRITE_OK | Access::EXEC_OK,
    )?)
}

pub(crate) fn check_can_create(file: &Path) -> io::Result<()> {
    let file = std::path::absolute(file)?;
    check_writable_folder(file.parent().unwrap_or(&file))
}
