//! What the file says of the code behind a task or alarm.

use super::format::{Duration, Size, Text};
use super::quantity::parse_stack;
use super::quoted;
use super::resolve::{Result, blame, flag, positive};
use super::tree::{Node, Value};
use crate::Diagnostic;
use crate::model::{Body, Needs, Params};

pub(super) fn code(library: Option<&str>, command: Option<&[Text]>, at: &Node) -> Result<Body> {
    // A key left blank must not quietly turn a controller into a burner of time.
    let blank = |key| at.key(key).is_null();
    let empty = |key, example| {
        Err(at
            .key(key)
            .fault(format!("{key} is empty"))
            .help(format!("write \"{key}: {example}\"")))
    };
    match (library, command) {
        (Some(_), Some(_)) => Err(Diagnostic::new("a body cannot be both a library and a command")
            .at(at.key("library").line.max(at.key("command").line))
            .help("keep one of them")),
        (Some(path), None) if !path.is_empty() => {
            Ok(Body::Library(c_string(path, at.key("library"))?.into()))
        }
        (None, Some(words @ [program, ..])) if !program.0.is_empty() => {
            let words = words.iter().zip(at.key("command").items());
            words.map(|(word, at)| c_string(&word.0, at)).collect::<Result<_>>().map(Body::Command)
        }
        _ if library.is_some() || blank("library") => empty("library", "./libtask.so"),
        _ if command.is_some() || blank("command") => empty("command", "[./program, argument]"),
        _ => Ok(Body::Burn),
    }
}

pub(super) fn needs(
    stack: Option<&Size>,
    [start, stop]: [Option<&Duration>; 2],
    at: &Node,
) -> Result<Needs> {
    const WHOLE_OUTPUT: &str = "write `false` if every step writes its whole output";
    let timeout = |given: Option<_>, key| given.map(|text| positive(text, key, at)).transpose();
    let nested = written_params(at).iter().filter(|(_, value)| value.text().is_none());
    Ok(Needs {
        stack: stack.map(|Size(text)| blame(parse_stack(text), "stack", at)).transpose()?,
        start_timeout: timeout(start, "start-timeout")?,
        stop_timeout: timeout(stop, "stop-timeout")?,
        nested_params: nested.filter_map(|(key, _)| key.text().map(Into::into)).collect(),
        overwrites_output: !flag(at, "keep-output", WHOLE_OUTPUT)?.unwrap_or(true),
    })
}

pub(super) fn params(at: &Node) -> Result<Params> {
    let param = |(key, value): &(Node, Node)| {
        let text = value.text().map_or_else(|| json(value), |text| c_string(text, value))?;
        Ok((c_string(key.text().unwrap_or_default(), key)?, text))
    };
    written_params(at).iter().map(param).collect()
}

fn written_params(at: &Node) -> &[(Node, Node)] {
    at.get("params").map_or(&[], Node::entries)
}

/// Every single value becomes a string, and so stands as written.
fn json(node: &Node) -> Result<String> {
    let entry = |(key, value): &(Node, Node)| Ok(format!("{}:{}", json(key)?, json(value)?));
    Ok(match &node.value {
        Value::Null(text) | Value::Scalar(text) => {
            serde_json::Value::from(c_string(text, node)?).to_string()
        }
        Value::List(items) => {
            format!("[{}]", items.iter().map(json).collect::<Result<Vec<_>>>()?.join(","))
        }
        Value::Map(entries) => {
            format!("{{{}}}", entries.iter().map(entry).collect::<Result<Vec<_>>>()?.join(","))
        }
    })
}

/// Text that a body will get as a C string.
fn c_string(text: &str, at: &Node) -> Result<String> {
    if text.contains('\0') {
        return Err(at.fault(format!("{} contains a zero byte", quoted(text))).help("remove it"));
    }
    Ok(text.to_owned())
}
