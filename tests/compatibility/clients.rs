//! The client libraries, used as the docs show.

use rtsched_client::{Client, ClientError};
use rtsched_core::Nanos;
use rtsched_protocol::{ErrorCode, Submit, Text};

use crate::compatibility::site::{Site, eventually, has_python};

#[test]
fn the_python_client_keeps_its_methods() {
    if has_python() {
        let site = Site::new("deacabb");
        let _daemon = site.start("robot.yaml");
        site.expect("python3 client.py", 0);
    }
}

#[test]
fn the_rust_client_keeps_its_methods() {
    let site = Site::new("deacabb");
    let _daemon = site.start("robot.yaml");
    // It gives up on a daemon that a busy machine keeps silent.
    eventually(|| use_every_method(&site).map_err(|error| error.to_string()));
}

fn use_every_method(site: &Site) -> Result<(), ClientError> {
    let connect = || Client::connect(site.path("socket"));
    let mut daemon = connect()?;
    assert!(daemon.submit(Submit { name: Text::new("park"), ..Submit::default() })?.accepted);
    assert_eq!(daemon.status()?.tasks[0].name, "servo");
    assert_eq!(daemon.trace(Nanos::millis(1))?.tasks[0].name, "servo");
    match daemon.last_miss() {
        Err(ClientError::Refused(failure)) => assert_eq!(failure.code, ErrorCode::NoMiss),
        other => assert_eq!(other?.tasks[0].name, "servo"),
    }
    assert!(daemon.signals()?.iter().any(|signal| signal.name == "target" && signal.setpoint));
    assert!(daemon.set("target", [("speed", 1.5)])?.job >= 1);
    assert_eq!(daemon.get("target")?.value["speed"], 1.5);
    assert_eq!(connect()?.watch(["target"])?.next().unwrap()?.value["speed"], 1.5);

    // Nothing tells when the stream has begun, so alarms keep coming until one is seen.
    let mut events = connect()?.events()?;
    let first = std::thread::spawn(move || events.next().unwrap());
    eventually(|| {
        let _ = daemon.submit(Submit { name: Text::new("park"), ..Submit::default() });
        first.is_finished().then_some(()).ok_or("no event comes".into())
    });
    assert!(first.join().unwrap()?.at_ns.0 > 0);
    Ok(())
}
