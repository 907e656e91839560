//! Keeping the CPUs out of idle states that are slow to leave.
//!
//! The request covers every CPU. A core's own `pm_qos_resume_latency_us` would stay as we set it if
//! we were killed, and the service's sandbox cannot write to it.

use std::fs::File;
use std::io::{self, Write};

use rtsched_core::Nanos;

pub(crate) const DMA_LATENCY: &str = "dev/cpu_dma_latency";

/// While the file stays open, no CPU enters an idle state that takes longer than `limit` to leave.
pub fn limit_idle_latency(limit: Nanos) -> io::Result<File> {
    let microseconds = i32::try_from(limit.0 / 1_000).unwrap_or(i32::MAX);
    let mut device = File::options().write(true).open(format!("/{DMA_LATENCY}"))?;
    device.write_all(&microseconds.to_ne_bytes())?;
    Ok(device)
}
