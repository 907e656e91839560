//! The rtsched-ctl command, and the client library under it.
//!
//! ```no_run
//! use rtsched_client::Client;
//! use rtsched_protocol::{DEFAULT_SOCKET, Submit, Text};
//!
//! let mut daemon = Client::connect(DEFAULT_SOCKET)?;
//! let verdict = daemon.submit(Submit { name: Text::new("overcurrent"), ..Submit::default() })?;
//! println!("accepted: {}", verdict.accepted);
//! daemon.set("target", [("speed", 0.5)])?;
//! println!("force: {}", daemon.get("controller")?.value["force"]);
//! # Ok::<(), rtsched_client::ClientError>(())
//! ```

mod cli;
mod commands;
mod connection;
mod cores;
mod error;
mod output;
mod table;
mod timeline;
mod view;
mod words;

pub use cli::{command, main};
pub use connection::{Client, ClientError, Events, Samples};
