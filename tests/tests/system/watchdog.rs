//! What the agent tells systemd.

use std::os::unix::net::UnixDatagram;

use gapless_tests::*;

#[test]
fn the_watchdog_is_fed_without_a_plc_and_a_link_but_not_while_the_disk_hangs() {
    let (mut site, path) = (Site::small(), scratch("systemd").join("notify"));
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_nonblocking(true).unwrap();
    let next = || {
        let mut message = [0; 64];
        socket
            .recv(&mut message)
            .ok()
            .map(|length| String::from_utf8_lossy(&message[..length]).trim().to_owned())
    };
    let silent_plc = Link::to(free_address());
    silent_plc.black_hole();
    let device = |every| {
        let (address, tags) = (silent_plc.address(), r#"[{ name = "on", address = "coil:0" }]"#);
        format!(
            "[[device]]\nname = 'press'\nurl = 'modbus-tcp://{address}'\nevery = '{every}'\ntags = {tags}"
        )
    };
    site.link.cut();
    site.agent.set_devices(&device("100ms")).env("NOTIFY_SOCKET", path.to_str().unwrap());
    // As systemd does, the shell names the process that the watchdog is for.
    site.agent
        .env("WATCHDOG_USEC", "2000000")
        .wrap_in(&["sh", "-c", "WATCHDOG_PID=$$ exec \"$@\"", "-"])
        .start();
    assert_eq!(eventually_some("it is ready", next), "READY=1");
    for _ in 0..8 {
        assert_eq!(eventually_some("it is fed", next), "WATCHDOG=1");
    }

    // The next write of the run's file goes to a pipe that nobody reads.
    let run_file = std::fs::read_dir(site.agent.data_dir().join("runs")).unwrap().flatten();
    let run_file =
        run_file.map(|entry| entry.path()).find(|path| path.to_str().unwrap().ends_with(char::is_numeric));
    let pipe = format!("{}~", run_file.unwrap().display());
    eventually("the pipe is made", || run(tool("mkfifo").arg(&pipe)).code == 0);
    site.agent.set_devices(&device("200ms")).signal(Signal::HUP);
    site.agent.process().wait_until("it finds the spool stuck", || {
        while next().is_some() {}
        site.agent.process().stderr().contains("the watchdog is not fed: the spool is stuck")
    });
    let seconds = || site.status()["running_seconds"].as_u64().unwrap();
    eventually("it goes on answering, but feeds no more", || {
        while next().is_some() {}
        let since = seconds();
        eventually("a period has passed", || seconds() > since + 2);
        next().is_none()
    });
}
