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
    /// With the file that it is to replace. Absent for a pipe or device, which is written in place.
    draft: Option<(TempPath, PathBuf)>,
    error: Option<io::Error>,
}

/// The ordinary file that `path` names or links to, or is to be made. /dev/stdout may lead to one
/// too, but that is the shell's.
fn replaceable(path: &Path) -> Option<PathBuf> {
    match path.symlink_metadata() {
        Ok(link)
            if link.is_symlink() && (path.starts_with("/dev") || path.starts_with("/proc")) =>
        {
            None
        }
        Ok(_) => path.canonicalize().ok().filter(|target| target.is_file()),
        Err(_) => Some(path.into()),
    }
}

fn draft_beside(target: &Path) -> io::Result<(File, TempPath)> {
    let folder = target.parent().filter(|parent| *parent != Path::new(""));
    let draft = tempfile::Builder::new()
        .prefix(".ippmspec")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(folder.unwrap_or(Path::new(".")))
        // Its own message would name the draft.
        .map_err(|error| io::Error::from(error.kind()))?;
    if let Ok(old) = target.metadata() {
        // Not every file system keeps permissions.
        let _ = draft.as_file().set_permissions(old.permissions());
    }
    Ok(draft.into_parts())
}

impl OutputFile {
    pub fn create(path: &Path) -> Result<Self, OutputError> {
        let opened = match replaceable(path) {
            Some(target) => {
                draft_beside(&target).map(|(file, draft)| (file, Some((draft, target))))
            }
            None => File::create(path).map(|file| (file, None)),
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
            Some((draft, target)) => {
                // Some file systems tell of a full disk only now.
                self.file.get_ref().sync_data()?;
                draft.persist(target).map_err(|failure| failure.error)
            }
            None => Ok(()),
        });
        placed.map_err(|cause| OutputError { path: self.path, cause })
    }
}
