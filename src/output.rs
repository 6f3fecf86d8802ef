//! Output files, which are replaced whole or not at all.

use std::fs::{File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use tempfile::TempPath;

#[derive(Debug, thiserror::Error)]
#[error("cannot write {}: {}", .path.display(), .cause)]
pub struct OutputError {
    path: PathBuf,
    cause: io::Error,
}

/// Collects its first write error and gives it at [`Self::commit`], so that a run goes on.
pub struct OutputFile {
    path: PathBuf,
    file: BufWriter<File>,
    /// Absent for a pipe, device or link, which has to be written in place.
    draft: Option<TempPath>,
    error: Option<io::Error>,
}

impl OutputFile {
    pub fn create(path: &Path) -> Result<Self, OutputError> {
        let opened = if path.symlink_metadata().is_ok_and(|existing| !existing.is_file()) {
            File::create(path).map(|file| (file, None))
        } else {
            let folder = path.parent().filter(|parent| *parent != Path::new(""));
            tempfile::Builder::new()
                .prefix(".ippmspec")
                .permissions(Permissions::from_mode(0o666))
                .tempfile_in(folder.unwrap_or(Path::new(".")))
                .map(|draft| draft.into_parts())
                .map(|(file, draft)| (file, Some(draft)))
                // Its own message would name the draft.
                .map_err(|error| io::Error::from(error.kind()))
        };
        let (file, draft) = opened.map_err(|cause| OutputError { path: path.into(), cause })?;
        Ok(Self { path: path.into(), file: BufWriter::new(file), draft, error: None })
    }

    pub fn append(&mut self, bytes: &[u8]) {
        if self.error.is_none() {
            self.error = self.file.write_all(bytes).err();
        }
    }

    pub fn finish_with(mut self, text: &str) -> Result<(), OutputError> {
        self.append(text.as_bytes());
        self.commit()
    }

    pub fn commit(mut self) -> Result<(), OutputError> {
        let written = self.error.take().map_or_else(|| self.file.flush(), Err);
        let placed = written.and_then(|()| match self.draft.take() {
            Some(draft) => draft.persist(&self.path).map_err(|failure| failure.error),
            None => Ok(()),
        });
        placed.map_err(|cause| OutputError { path: self.path, cause })
    }
}
