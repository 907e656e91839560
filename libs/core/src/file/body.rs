//! What the file says of the code behind a task or alarm.

use super::quantity::parse_stack;
use super::tree::{Node, Value};
use super::values::{Result, blame, duration, flag};
use crate::diagnostic::{Diagnostic, quoted};
use crate::model::{Body, Needs, Params};

/// Of the task or alarm `at` this node, whose keys are known to have the right shapes.
pub(super) fn read(at: &Node) -> Result<(Body, Params, Needs)> {
    Ok((isolated(code(at)?, at)?, params(at)?, needs(at)?))
}

fn isolated(code: Body, at: &Node) -> Result<Body> {
    const OWN_PROCESS: &str = "write `true` to run the library in a process of its own";
    let fault =
        |cause| Err(at.key("isolate").fault(cause).help("remove `isolate`, or give a `library`"));
    match (code, flag(at, "isolate", OWN_PROCESS)?) {
        (Body::Library(path), Some(true)) => Ok(Body::Isolated(path)),
        (Body::Burn, Some(true)) => fault("there is no library to isolate"),
        (Body::Command(_), Some(false)) => fault("a command always has a process of its own"),
        (code, _) => Ok(code),
    }
}

fn code(at: &Node) -> Result<Body> {
    let empty = |key, example| {
        Err(at
            .key(key)
            .fault(format!("{key} is empty"))
            .help(format!("write \"{key}: {example}\"")))
    };
    match (at.text_of("library"), at.given("command")) {
        (Some(_), Some(_)) => Err(Diagnostic::new("a body cannot be both a library and a command")
            .at(at.key("library").line.max(at.key("command").line))
            .help("keep one of them")),
        (Some(path), None) if !path.is_empty() => {
            Ok(Body::Library(c_string(path, at.key("library"))?.into()))
        }
        (None, Some(words)) if words.item(0).text().is_some_and(|program| !program.is_empty()) => {
            let word = |word: &Node| c_string(word.text().unwrap_or_default(), word);
            words.items().iter().map(word).collect::<Result<_>>().map(Body::Command)
        }
        // A key left blank must not quietly turn a controller into a burner of time.
        _ if at.get("library").is_some() => empty("library", "./libtask.so"),
        _ if at.get("command").is_some() => empty("command", "[./program, argument]"),
        _ => Ok(Body::Burn),
    }
}

fn needs(at: &Node) -> Result<Needs> {
    const WHOLE_OUTPUT: &str = "write `false` if every step writes its whole output";
    let nested = written_params(at).iter().filter(|(_, value)| value.text().is_none());
    Ok(Needs {
        stack: at.text_of("stack").map(|text| blame(parse_stack(text), "stack", at)).transpose()?,
        start_timeout: duration(at, "start-timeout")?,
        stop_timeout: duration(at, "stop-timeout")?,
        nested_params: nested.filter_map(|(key, _)| key.text().map(Into::into)).collect(),
        overwrites_output: !flag(at, "keep-output", WHOLE_OUTPUT)?.unwrap_or(true),
    })
}

fn params(at: &Node) -> Result<Params> {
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
