//! Any file is refused, or read as a recording whose steps and values can be sought. The seed's
//! chunk has no checksum, so that a changed one is still read.

#![no_main]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use nix::sys::memfd::{MFdFlags, memfd_create};
use rtsched_recording::{Logged, Reader, Recording};

static FILE: LazyLock<File> =
    LazyLock::new(|| memfd_create(c"input", MFdFlags::empty()).unwrap().into());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    FILE.set_len(0).and_then(|()| FILE.write_all_at(bytes, 0)).unwrap();
    let path = format!("/proc/self/fd/{}", FILE.as_raw_fd());
    let Ok(recording) = Recording::open(path.as_ref()) else { return };
    for (index, source) in recording.manifest.sources.iter().enumerate().take(4) {
        let (mut reader, mut value) = (Reader::new(&recording), vec![0; source.size]);
        let (steps, track) = (reader.steps(index), reader.track(index));
        while let Ok(Some(logged)) = reader.next_step(steps) {
            if let Logged::Step(_, step) = logged
                && let Ok(Some(found)) = reader.seek(track, step.job)
            {
                assert!(found >= step.job);
                let _ = reader.read(track, &mut value);
            }
        }
    }
});
