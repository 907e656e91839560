//! The kinds of descriptor that can trigger a reserved alarm, and how each fails.

use std::io::Write;
use std::net::UdpSocket;
use std::os::unix::net::UnixListener;

use nix::fcntl::OFlag;
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};

use crate::harness::Site;

/// Its trigger is `fd` after the statements `open`. Each step does `read` once, and logs the result.
fn triggered_by(open: &str, read: &str) -> Site {
    let site = Site::new(
        "tasks: [{name: tick, period: 20ms, wcet: 50us}]
alarms: [{name: stop, wcet: 2ms, min-interval: 20ms, library: ./libstop.so}]",
    );
    let headers = ["arpa/inet", "fcntl", "mqueue", "rtsched", "stdio", "sys/un", "unistd"];
    let source = format!(
        "{}static int fd; static char frame[8];
static int32_t start(rtsched_start *it, void **state) {{ {open}; it->trigger(it, fd); return 0; }}
static int32_t step(void *state, const rtsched_step *it) {{ return dprintf(2, \"read %d\\n\", (int){read}) < 0; }}
RTSCHED_BODY(start, step, NULL);",
        String::from_iter(headers.map(|name| format!("#include <{name}.h>\n")))
    );
    site.build("stop.c", &source, &["-lrt"]);
    site
}

const READ: &str = "read(fd, frame, sizeof frame)";

fn reads(site: &Site) -> Vec<i32> {
    site.log().lines().filter_map(|line| line.strip_prefix("read ")?.parse().ok()).collect()
}

/// Long enough for the daemon to have looked at its device again.
fn linger(daemon: &crate::harness::Daemon) {
    let jobs = daemon.status().tasks[0].jobs;
    daemon.wait_until("more jobs", |status| status.tasks[0].jobs > jobs + 15);
}

#[test]
fn a_step_that_reads_a_frame_a_turn_sees_the_end_once_after_the_last() {
    let open = "fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);
        connect(fd, (void *)&(struct sockaddr_un){AF_UNIX, \"line\"}, sizeof(struct sockaddr_un));
        while (access(\"sent\", F_OK)) usleep(1000)";
    for frames in [0, 1, 3] {
        let site = triggered_by(open, READ);
        let (line, daemon) = (UnixListener::bind(site.path("line")).unwrap(), site.spawn("200s"));
        let mut device = line.accept().unwrap().0;
        device
            .write_all(&vec![0; 8 * frames])
            .and_then(|()| device.shutdown(std::net::Shutdown::Both))
            .unwrap();
        std::fs::write(site.path("sent"), "").unwrap();
        site.await_logged("read 0");
        linger(&daemon);
        daemon.stop();
        assert_eq!(reads(&site), [vec![8; frames], vec![0]].concat());
    }
}

/// Like a CAN socket whose interface has gone, it reports one error, and is then silent.
#[test]
fn a_device_that_has_reported_an_error_is_down_until_it_sends() {
    // While this is connected to itself, it refuses what others send.
    let device = UdpSocket::bind("127.0.0.1:0").unwrap();
    let port =
        device.local_addr().and_then(|own| device.connect(own).map(|()| own.port())).unwrap();
    let open = format!(
        "struct sockaddr_in at = {{AF_INET, htons({port}), {{htonl(INADDR_LOOPBACK)}}}};
        fd = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0);
        connect(fd, (void *)&at, sizeof at), send(fd, frame, 1, 0);
        getsockname(fd, (void *)&at, &(socklen_t){{sizeof at}}), dprintf(2, \"port %d\\n\", ntohs(at.sin_port))"
    );
    let site = triggered_by(&open, READ);
    let daemon = site.start();
    site.await_logged("read -1");
    linger(&daemon);
    assert!(
        daemon.status().reserved[0].device_up == Some(false) && !site.log().contains("is back")
    );

    let ours: u16 =
        site.log().lines().find_map(|line| line.strip_prefix("port ")?.parse().ok()).unwrap();
    device.send_to(b"up", ("127.0.0.1", ours)).unwrap();
    site.await_logged("is back");
    site.await_logged("read 2");
    assert_eq!(daemon.stop().reserved[0].device_faults, 1);
}

#[test]
fn a_message_queue_and_a_file_of_the_kernels_run_the_step_only_for_news() {
    let queue = "char name[32]; sprintf(name, \"/rtsched-test-%d\", getpid());
        fd = mq_open(name, O_RDWR | O_CREAT | O_NONBLOCK, 0600, &(struct mq_attr){0, 4, 8});
        mq_unlink(name), mq_send(fd, frame, 3, 0)";
    let of_kernel =
        "fd = open(\"/sys/devices/system/cpu/possible\", O_RDONLY); pread(fd, frame, 8, 0)";
    for (open, expected) in [(queue, vec![3]), (of_kernel, vec![])] {
        let site = triggered_by(open, "mq_receive(fd, frame, sizeof frame, NULL)");
        let daemon = site.start();
        daemon.wait_until("its steps", |status| status.alarms.completed >= expected.len() as u64);
        linger(&daemon);
        assert_eq!((daemon.stop().reserved[0].device_faults, reads(&site)), (0, expected));
    }
}

#[test]
fn the_log_says_how_to_open_a_named_pipe_and_a_serial_port() {
    let port = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY).unwrap();
    let path =
        grantpt(&port).and_then(|()| unlockpt(&port)).and_then(|()| ptsname_r(&port)).unwrap();
    let [pipe, line_mode] = ["open it O_RDWR", "in line mode"];
    for (file, access, words) in [
        ("line", "O_RDONLY", Some(pipe)),
        ("line", "O_RDWR", None),
        (&path, "O_RDWR", Some(line_mode)),
    ] {
        let site =
            triggered_by(&format!("fd = open({file:?}, {access} | O_NOCTTY | O_NONBLOCK)"), READ);
        let _line = site.device("line");
        site.spawn("1ms").finish();
        assert_eq!([pipe, line_mode].into_iter().find(|words| site.log().contains(words)), words);
    }
}
