//! Has the C compiler check that `abi` mirrors `rtsched.h`.

use std::io::Write;
use std::mem::offset_of;
use std::process::{Command, Stdio};

use rtsched_sdk::abi::{self, Body, Input, Start, Step};

fn size_of_field<T, F>(_: fn(&T) -> &F) -> usize {
    size_of::<F>()
}

/// Pairs each C expression about a structure with the value that Rust gives it.
macro_rules! layout {
    ($rust:ty, $c:literal: $($field:ident)*) => {
        vec![
            (format!("sizeof({})", $c), size_of::<$rust>()),
            (format!("_Alignof({})", $c), align_of::<$rust>()),
            $(
                (format!("offsetof({}, {})", $c, stringify!($field)), offset_of!($rust, $field)),
                (
                    format!("sizeof((({} *)0)->{})", $c, stringify!($field)),
                    size_of_field(|value: &$rust| &value.$field),
                ),
            )*
        ]
    };
}

#[test]
fn layouts_and_constants_match_the_header() {
    let facts = [
        layout!(Start, "rtsched_start": name period_ns wcet_ns param output input alarm fail trigger),
        layout!(Input, "rtsched_input": data size job stale),
        layout!(Step, "rtsched_step": job release_ns deadline_ns epoch_ns inputs input_count
            output output_size payload payload_size raise shift),
        layout!(Body, "rtsched_body": abi_version start step stop),
        vec![
            (format!("sizeof({})", abi::SYMBOL.to_str().unwrap()), size_of::<Body>()),
            ("RTSCHED_ABI_VERSION".into(), abi::VERSION as usize),
            ("RTSCHED_OUTPUT_LIMIT".into(), abi::OUTPUT_LIMIT),
            ("RTSCHED_MAX_PAYLOAD".into(), abi::MAX_PAYLOAD),
            ("RTSCHED_STOP_CLEAN".into(), abi::STOP_CLEAN as usize),
            ("RTSCHED_STOP_ABANDONED".into(), abi::STOP_ABANDONED as usize),
        ],
    ];
    let mut cc = Command::new("cc")
        .args(["-std=c11", "-fsyntax-only", "-include", "../include/rtsched.h", "-xc", "-"])
        .stdin(Stdio::piped())
        .spawn()
        .expect("cc, which also links Rust programs, is on PATH");
    let mut source = cc.stdin.take().unwrap();
    for (c, rust) in facts.concat() {
        writeln!(source, "_Static_assert({c} == {rust}, \"Rust has {c} = {rust}\");").unwrap();
    }
    drop(source);
    assert!(cc.wait().unwrap().success());
}
