//! `--output`: a file that is replaced only by a whole body.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::cli::output::CliResult;
use crate::util::BoxError;

/// The body on its way to a file. If this is dropped, the file is as it was.
pub(super) struct OutputFile {
    path: PathBuf,
    file: File,
    /// Where the body is until it is whole. A device or a pipe takes it directly.
    draft: Option<TempPath>,
}

impl OutputFile {
    pub(super) fn create(path: &Path) -> CliResult<Self> {
        if ["-", "/dev/stdout", "/dev/fd/1"]
            .iter()
            .any(|name| path == *name)
        {
            return Err("--output needs a file, since the steps go to standard output".into());
        }
        Self::open(path).map_err(|error| blame(path, &error))
    }

    pub(super) fn write(&mut self, chunk: &[u8]) -> CliResult {
        self.file
            .write_all(chunk)
            .map_err(|error| blame(&self.path, &error))
    }

    pub(super) fn keep(self) -> CliResult {
        let kept = self.draft.map_or(Ok(()), |draft| draft.persist(&self.path));
        kept.map_err(|failure| blame(&self.path, &failure.error))
    }

    fn open(path: &Path) -> io::Result<Self> {
        let existing = fs::metadata(path).ok();
        if existing
            .as_ref()
            .is_some_and(|existing| !existing.is_file())
        {
            return Ok(Self {
                path: path.into(),
                file: File::create(path)?,
                draft: None,
            });
        }
        // A link stays, and its target is replaced.
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let (file, draft) = tempfile::Builder::new()
            .permissions(existing.map_or(Permissions::from_mode(0o666), |existing| {
                existing.permissions()
            }))
            .tempfile_in(path.parent().unwrap_or(&path))?
            .into_parts();
        Ok(Self {
            path,
            file,
            draft: Some(draft),
        })
    }
}

fn blame(path: &Path, error: &io::Error) -> BoxError {
    format!("cannot write --output {}: {}", path.display(), error.kind()).into()
}
