//! Questions about the paths that a user gives.

use std::path::Path;

/// The directory that holds `path`, which is `.` for a bare name.
pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

pub fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|file| rtsched_host::identity(&file));
    identity(one).is_some_and(|file| Some(file) == identity(other))
}
