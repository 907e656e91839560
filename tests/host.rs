//! The tests of both programs that any Linux machine can run. As one program they are built once, and
//! those that wait overlap those that work.

mod cli;
mod compatibility;
mod daemon;
mod harness;
mod sdk;
mod view;
