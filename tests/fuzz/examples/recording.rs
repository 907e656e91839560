//! Any file is refused, or read as a recording whose values have the sizes that it says. The seed's
//! chunk has no checksum, so that a changed one is still read.

#![no_main]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use nix::sys::memfd::{MFdFlags, memfd_create};
use rtsched_recording::{Logged, Recording};

static FILE: LazyLock<File> =
    LazyLock::new(|| memfd_create(c"input", MFdFlags::empty()).unwrap().into());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    FILE.set_len(0).and_then(|()| FILE.write_all_at(bytes, 0)).unwrap();
    let path = format!("/proc/self/fd/{}", FILE.as_raw_fd());
    let Ok(recording) = Recording::open(path.as_ref()) else { return };
    for (index, source) in recording.manifest.sources.iter().enumerate().take(4) {
        let mut track = recording.track(index);
        for step in recording.steps(index).map_while(Result::ok) {
            if let Logged::Step(_, step) = step
                && track.seek(step.job).is_ok_and(|found| found == Some(step.job))
            {
                assert_eq!(track.value().len(), source.size);
            }
        }
    }
});
