//! Programs that were written as the docs of a release show keep working.
//!
//! These tests and the files in `released`, a folder for each release, stand for those programs. A
//! failure means that a user's program would break: mend the product, and change nothing here except to
//! add a later release.

mod bodies;
mod clients;
mod messages;
mod programs;
mod sample;
mod site;
