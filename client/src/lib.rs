//! The rtsched-ctl command, and the client library under it.
