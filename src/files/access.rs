//! Whether a file could be made, asked without making one.

use std::path::Path;
use std::{fs, io};

use rustix::fs::{Access, access};

pub(crate) fn check_writable_folder(folder: &Path) -> io::Result<()> {
    // The dot makes a file in the folder's place an error.
    Ok(access(
        folder.join("."),
        Access::WRITE_OK | Access::EXEC_OK,
    )?)
}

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
