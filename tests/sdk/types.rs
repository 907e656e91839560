//! What `rtsched-ctl types` writes agrees with the daemon, by each language's own compiler.

use std::fs;
use std::path::Path;
use std::process::Command;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rtsched_core::signal::{Scalar, Type};
use tempfile::TempDir;

use crate::sdk::{bodies, succeeds};

fn types(file: &Path, language: &str) -> String {
    succeeds(
        Command::new(env!("CARGO_BIN_EXE_rtsched-ctl"))
            .arg("types")
            .arg(file)
            .args(["--lang", language]),
    )
}

#[test]
fn the_examples_have_the_types_of_their_task_files() {
    for (example, file, language) in [
        ("pendulum", "signals.h", "c"),
        ("pendulum", "signals.rs", "rust"),
        ("rover", "signals.h", "c"),
    ] {
        let folder = Path::new("examples").join(example);
        let written = types(&folder.join(format!("{example}.yaml")), language);
        assert_eq!(
            fs::read_to_string(folder.join(file)).unwrap(),
            written,
            "{example}/{file} is out of date"
        );
    }
}

#[test]
fn names_that_would_be_the_same_in_code_are_refused() {
    let home = TempDir::new().unwrap();
    let task = |name| format!("- {{name: {name}, period: 1s, wcet: 1us, output: {{x: u8}}}}\n");
    fs::write(home.path().join("t.yaml"), format!("tasks:\n{}{}", task("a-b"), task("A_b")))
        .unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_rtsched-ctl"));
    let ended =
        command.args(["types", "t.yaml", "--lang", "c"]).current_dir(&home).output().unwrap();
    let words = String::from_utf8_lossy(&ended.stderr);
    assert!(ended.status.code() == Some(2) && words.contains("would both be ABOutput"), "{words}");
}

/// Tasks `t0` to `t39` of random types, and then some whose names are hard to make code of.
fn random_file() -> String {
    let random = &mut StdRng::seed_from_u64(1);
    let mut task = |name: String, fields: &[&str]| {
        let mut field =
            |name| match (Scalar::ALL.choose(random).unwrap().name(), random.random_range(0..8)) {
                (scalar, count @ 1..4) => format!("{name}: [{scalar}; {count}]"),
                (scalar, _) => format!("{name}: {scalar}"),
            };
        let fields = Vec::from_iter(fields.iter().map(&mut field)).join(", ");
        format!("- {{name: '{name}', period: 1s, wcet: 1us, output: {{{fields}}}}}\n")
    };
    let mut text = String::from("tasks:\n");
    (0..40).for_each(|number| {
        text += &task(format!("t{number}"), &["a", "b", "c", "d", "e"][..1 + number % 5])
    });
    let keywords = ["type", "class", "int", "self", "from", "linux", "errno", "uint8_t", "index"];
    ["a-b", "A.C", "ab", "9", "모터", "팔", "_", "x/y:z"]
        .iter()
        .for_each(|&name| text += &task(name.into(), &keywords));
    text
}

#[test]
fn c_rust_and_python_lay_out_random_types_as_the_daemon_does() {
    if bodies().is_none() {
        return;
    }
    let (home, text) = (TempDir::new().unwrap(), random_file());
    let (path, set) =
        (|name| home.path().join(name), rtsched_core::file::parse(text.as_bytes()).unwrap());
    fs::write(path("tasks.yaml"), &text).unwrap();
    let write = |file,
                 language,
                 size: &dyn Fn(usize, usize) -> String,
                 offset: &dyn Fn(usize, &str, usize) -> String| {
        let checks = |(number, of): (usize, &Type)| {
            size(number, of.size())
                + &String::from_iter(
                    of.fields().iter().map(|it| offset(number, &it.name, it.offset)),
                )
        };
        let checks = String::from_iter(
            set.tasks[..40].iter().flat_map(|task| &task.output).enumerate().map(checks),
        );
        fs::write(path(file), types(&path("tasks.yaml"), language) + &checks).unwrap();
    };
    write(
        "all.c",
        "c",
        &|n, size| format!("static_assert(sizeof(t{n}_output) == {size}, \"\");\n"),
        &|n, field, at| {
            format!("static_assert(__builtin_offsetof(t{n}_output, {field}) == {at}, \"\");\n")
        },
    );
    write(
        "all.rs",
        "rust",
        &|n, size| format!("const _: () = assert!(size_of::<T{n}Output>() == {size});\n"),
        &|n, field, at| {
            format!("const _: () = assert!(std::mem::offset_of!(T{n}Output, {field}) == {at});\n")
        },
    );
    write(
        "all.py",
        "python",
        &|n, size| format!("assert ctypes.sizeof(T{n}Output) == {size}\n"),
        &|n, field, at| format!("assert T{n}Output.{field}.offset == {at}\n"),
    );
    let sdk = "mod rtsched_sdk { pub unsafe trait Pod {} pub unsafe trait Zeroable: Sized { fn zeroed() -> Self { loop {} } } }";
    fs::write(path("lib.rs"), format!("{sdk}\ninclude!(\"all.rs\");")).unwrap();
    fs::write(path("use.c"), "#include <errno.h>\n#include <stdio.h>\n#include \"all.c\"\n")
        .unwrap();
    for command in [
        "cc -Wall -Werror -fsyntax-only use.c",
        "rustc --edition 2024 --crate-type lib --emit metadata lib.rs",
        "python3 all.py",
    ] {
        let words = Vec::from_iter(command.split(' '));
        succeeds(Command::new(words[0]).args(&words[1..]).current_dir(home.path()));
    }
}
