//! What this machine grants to a real-time process.
