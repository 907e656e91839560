//! Reads /proc and /sys below a root directory, so that tests can supply a machine of their own.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

/// The files through which a kernel describes itself. Whatever cannot be read is `None`.
pub(crate) struct Tree(PathBuf);

impl Tree {
    /// This machine.
    pub(crate) fn live() -> Self {
        Self("/".into())
    }

    /// The text of a file, trimmed.
    pub(crate) fn text(&self, path: impl AsRef<Path>) -> Option<String> {
        let bytes = fs::read(self.0.join(path)).ok()?;
        Some(String::from_utf8_lossy(&bytes).trim().to_owned())
    }

    /// A file that exists, opened for writing.
    pub(crate) fn open_to_write(&self, path: impl AsRef<Path>) -> Option<fs::File> {
        fs::File::options().write(true).open(self.0.join(path)).ok()
    }

    /// The inode number of a file or directory.
    pub(crate) fn inode(&self, path: impl AsRef<Path>) -> Option<u64> {
        fs::metadata(self.0.join(path)).ok().map(|file| file.ino())
    }

    /// The one value that a file holds.
    pub(crate) fn value<T: FromStr>(&self, path: impl AsRef<Path>) -> Option<T> {
        self.text(path)?.parse().ok()
    }

    /// The first value of `key` in a file of `key: value` lines.
    pub(crate) fn field(&self, path: impl AsRef<Path>, key: &str) -> Option<String> {
        let text = self.text(path)?;
        let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
        pairs.find(|(name, _)| name.trim() == key).map(|(_, value)| value.trim().to_owned())
    }

    /// The numbers N, ascending, of a directory's entries that are named `<prefix>N`.
    pub(crate) fn numbered(&self, directory: impl AsRef<Path>, prefix: &str) -> Vec<usize> {
        let entries = fs::read_dir(self.0.join(directory)).into_iter().flatten().flatten();
        let mut numbers: Vec<usize> = entries
            .filter_map(|entry| entry.file_name().to_str()?.strip_prefix(prefix)?.parse().ok())
            .collect();
        numbers.sort_unstable();
        numbers
    }

    /// The kernel's major version, minor version and patch level.
    pub(crate) fn kernel_version(&self) -> Option<(u32, u32, u32)> {
        let release = self.text("proc/sys/kernel/osrelease")?;
        let version = release.split(|c: char| !c.is_ascii_digit() && c != '.').next()?;
        let mut numbers = version.split('.').map(|number| number.parse().ok());
        Some((numbers.next()??, numbers.next()??, numbers.next().flatten().unwrap_or(0)))
    }
}

/// A machine made of `(path, text)` files, which lasts as long as the directory.
#[cfg(test)]
pub(crate) fn fake(files: &[(&str, &str)]) -> (Tree, tempfile::TempDir) {
    let root = tempfile::tempdir().unwrap();
    for (path, text) in files {
        let path = root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, format!("{text}\n")).unwrap();
    }
    (Tree(root.path().into()), root)
}
